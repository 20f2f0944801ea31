import io
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.store import METADATA_NAME
from pdpstore.vault import write
from tests.harness.support import BLOCK, data, flip, handle_of, host, overwrite, snapshot, stored


@pytest.fixture
def vault(place):
    return pdpstore.init(place, block_size=BLOCK)


def test_objects_stay_plain_bytes_and_read_back_verified(vault, place):
    contents = {f"dir/{size}": data(size, size) for size in (0, 1, 29, BLOCK - 1, BLOCK, BLOCK + 1, 9 * BLOCK + 7)}
    for key, content in contents.items():
        vault.put(key, content)
    assert {key: stored(place, key) for key in contents} == contents
    assert {key: pdpstore.open(place).get(key) for key in contents} == contents
    assert [(found.key, found.size) for found in vault.list()] == sorted((k, len(v)) for k, v in contents.items())
    report = vault.verify()
    assert (report.objects, report.blocks, report.blocks_checked, report.proof_bytes) == (7, 16, 16, 320)


def test_any_range_reads_back(vault):
    content = data(3 * BLOCK + 5)
    vault.put("a", content)
    edges = (0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, len(content) - 1, len(content), len(content) + 9)
    for start in edges:
        for end in (end for end in (*edges, None) if end is None or end >= start):
            assert vault.get("a", start, end) == content[start:end]


class Trickle(io.RawIOBase):
    """A pipe: short reads, and no way back."""

    def __init__(self, content, fails_at=None):
        self._file = io.BytesIO(content)
        self._fails_at = fails_at

    def read(self, size=-1):
        if self._fails_at is not None and self._file.tell() >= self._fails_at:
            raise ZeroDivisionError("the caller's own")
        return self._file.read(min(size, 70_001))


def test_a_long_stream_spans_segments_and_parts(vault, monkeypatch):
    monkeypatch.setattr("pdpstore.vault.plain_layout._PlainSegments.data_blocks", 8)
    monkeypatch.setattr(write, "CHUNK", 10 * BLOCK + 3)
    content = data(100 * BLOCK + 11)
    vault.put("long", Trickle(content))
    assert vault.get("long") == content
    assert vault.verify().blocks_checked == 101


def test_a_source_that_fails_leaves_nothing(vault, place, monkeypatch):
    monkeypatch.setattr("pdpstore.vault.plain_layout._PlainSegments.data_blocks", 8)
    monkeypatch.setattr(write, "CHUNK", 10 * BLOCK)
    before = snapshot(place)
    with pytest.raises(ZeroDivisionError):
        vault.put("long", Trickle(data(100 * BLOCK), fails_at=50 * BLOCK))
    assert snapshot(place) == before


def test_one_block_needs_no_side_object_and_more_do(s3, bucket):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("small", b"x")
    assert METADATA_NAME in s3.head_object(Bucket=bucket, Key="small")["Metadata"]
    assert not list(host(f"s3://{bucket}").list(paths.TABLES))
    vault.put("large", data(3 * BLOCK))
    assert [info.size for info in host(f"s3://{bucket}").list(paths.TABLES)] == [4 + 3 * 80]


def test_no_wrong_byte_reaches_the_caller(vault, place):
    content = data(4 * BLOCK)
    vault.put("a", content)
    flip(place, "a", 2 * BLOCK + 1)
    received = io.BytesIO()
    with pytest.raises(pdpstore.IntegrityError) as raised:
        vault.download("a", received)
    assert (raised.value.key, raised.value.status, raised.value.ranges) == ("a", "corrupt", [(2 * BLOCK, 3 * BLOCK)])
    assert received.getvalue() == content[: 2 * BLOCK]
    assert vault.get("a", 3 * BLOCK) == content[3 * BLOCK :]


@pytest.mark.parametrize("size", [0, 10, 2 * BLOCK, 3 * BLOCK + 1])
def test_an_object_of_another_length_is_not_read(vault, place, size):
    vault.put("a", data(4 * BLOCK)[: 3 * BLOCK])
    overwrite(place, "a", data(4 * BLOCK)[:size])
    with pytest.raises(pdpstore.IntegrityError):
        vault.get("a")


def test_a_lost_object_is_damage_and_an_unknown_one_is_not(vault, place):
    vault.put("a", b"a")
    host(place).delete("a")
    with pytest.raises(pdpstore.IntegrityError, match="not in the store"):
        vault.get("a")
    with pytest.raises(pdpstore.NotFound):
        vault.get("b")
    vault.delete("a")
    with pytest.raises(pdpstore.NotFound):
        vault.get("a")


def test_an_untracked_object_passes_with_one_warning_unless_strict(vault, place):
    host(place).write("foreign", b"bytes")
    with pytest.warns(pdpstore.UntrackedWarning) as warned:
        assert vault.get("foreign") == vault.get("foreign") == b"bytes"
    assert len(warned) == 1
    with pytest.raises(pdpstore.IntegrityError, match="not tracked"):
        pdpstore.open(place, strict=True).get("foreign")


@pytest.mark.parametrize("key", ["", ".pdpstore/vault", ".pdpstore", "a/.pdpstore/log/1", "k" * 5000, "\ud800", b"k"])
def test_keys_that_cannot_be_written_are_refused(vault, place, key):
    before = snapshot(place)
    for call in (lambda: vault.put(key, b"x"), lambda: vault.delete(key)):
        with pytest.raises(pdpstore.UsageError):
            call()
    assert snapshot(place) == before


@pytest.mark.parametrize("source", ["text", 7, None, io.StringIO("text")])
def test_data_that_is_not_bytes_is_refused(tmp_path, source):
    with pytest.raises(pdpstore.UsageError, match="bytes"):
        pdpstore.init(tmp_path / "v", block_size=BLOCK).put("a", source)


def test_threads_share_commits_and_checkpoints_follow(vault, place):
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda n: vault.put(f"k{n % 280}", data(9, n % 280)), range(300)))
    view = handle_of(place).log.view()
    assert view.number < 300
    assert view.state.head.base > 0
    assert view.totals() == (280, 280, 280 * 9)
    assert vault.verify().blocks_checked == 280


def test_two_clients_see_each_other(vault, place):
    other = pdpstore.open(place)
    for turn in range(4):
        writer, reader = (vault, other) if turn % 2 else (other, vault)
        writer.put("shared", data(BLOCK + 1, turn))
        assert reader.get("shared") == data(BLOCK + 1, turn)
    other.delete("shared")
    assert list(vault.list()) == []


def test_records_can_lie_in_a_second_store(place, tmp_path):
    host(place).write("old", b"was there")
    vault = pdpstore.init(place, block_size=BLOCK, records=tmp_path / "records")
    vault.put("a", data(2 * BLOCK))
    assert sorted(snapshot(place)) == ["a", "old"]
    assert pdpstore.open(place).verify().untracked == 1
    with pytest.raises(pdpstore.UsageError, match="only the records"):
        pdpstore.open(tmp_path / "records")


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_the_secret_is_private_and_never_in_the_vault(vault, place):
    vault.put("a", b"a")
    handle = handle_of(place)
    assert stat.S_IMODE((handle.home.folder_of(handle.vault) / "key").stat().st_mode) == 0o600
    assert not any(handle.key.secret.seed in content for content, _ in snapshot(place).values())
