"""What fsspec builds on a file system's methods must lose no object and serve no partial one."""

import errno
import gzip
import shutil

import fsspec
import pytest

import pdpstore
from tests.harness.support import BLOCK, data, flip


@pytest.fixture
def vault(tmp_path):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    vault.put("d/a", b"content")
    return vault


@pytest.mark.parametrize(
    ("source", "dest", "key"),
    [
        ("d/a", "d/", "d/a"),
        ("d/a", "d", "d/a"),
        ("d/a", "pdpstore://d/a", "d/a"),
        ("d/a", "/d/a", "d/a"),
        ("d", "d/old", "d/old/a"),
        ("d/a", "b", "b"),
    ],
)
def test_a_move_onto_or_into_itself_keeps_the_object(vault, source, dest, key):
    fsspec.filesystem("pdpstore", vault=vault.place).mv(source, dest, recursive=source == "d")
    assert {found.key: vault.get(found.key) for found in vault.list()} == {key: b"content"}


def test_a_move_over_one_of_its_own_sources_is_refused(vault):
    vault.put("d/b", b"other")
    with pytest.raises(pdpstore.UsageError):
        fsspec.filesystem("pdpstore", vault=vault.place).mv(["d/a", "d/b"], ["d/b", "d/c"])
    assert vault.get("d/b") == b"other"


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cache_keeps_nothing_of_a_failed_download(vault, tmp_path, cache):
    vault.put("large", data(10 << 20))
    flip(vault.place, "large", 9 << 20)
    options = {cache: {"cache_storage": str(tmp_path / "cache")}}
    for _ in range(2):
        with pytest.raises(pdpstore.IntegrityError), fsspec.open(f"{cache}::pdpstore://{vault.place}/large", **options):
            pass


def test_a_vault_inside_another_is_listed(tmp_path):
    pdpstore.init(tmp_path / "outer/deep/inner").put("b", b"b")
    pdpstore.init(tmp_path / "outer").put("a", b"a")
    assert fsspec.filesystem("pdpstore", vault=tmp_path / "outer").find("") == ["a", "deep/inner/b"]


def test_a_mirror_that_hides_its_records_does_not_say_that_nothing_exists(tmp_path):
    pdpstore.init(tmp_path / "one", sites=[tmp_path / "two"]).put("a", b"a")
    shutil.rmtree(tmp_path / "two/.pdpstore")
    assert fsspec.filesystem("pdpstore").exists(f"{tmp_path}/two/a")


def test_a_mapped_file_serves_no_zeros_after_a_failed_read(vault):
    vault.put("a", content := data(1000))
    with fsspec.filesystem("pdpstore", vault=vault.place).open("a", cache_type="mmap") as file:
        flip(vault.place, "a", 0)
        with pytest.raises(pdpstore.IntegrityError):
            file.read(100)
        flip(vault.place, "a", 0)
        assert file.read(100) == content[:100]


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cache_keeps_nothing_of_a_compressed_file_that_failed(vault, tmp_path, cache):
    vault.put("large.gz", gzip.compress(data(7 << 20), 1))
    flip(vault.place, "large.gz", 6 << 20)
    cached = fsspec.filesystem(cache, target_protocol="pdpstore", cache_storage=str(tmp_path / "cache"))
    for _ in range(2):
        with pytest.raises(pdpstore.IntegrityError):
            cached.open(f"{vault.place}/large.gz", compression="infer")


def test_a_file_is_not_stored_after_its_temporary_file_has_failed(vault):
    def write_half(content):
        file._spool.write = write
        write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "full")

    file = fsspec.filesystem("pdpstore", vault=vault.place).open("d/a", "wb", block_size=BLOCK)
    write, file._spool.write = file._spool.write, write_half
    with pytest.raises(OSError, match="full"):
        file.write(data(2 * BLOCK))
    file.close()
    assert vault.get("d/a") == b"content"


def test_a_transaction_stores_the_whole_of_a_compressed_file(vault):
    files = fsspec.filesystem("pdpstore", vault=vault.place)
    with files.transaction, gzip.open(files.open("d/a", "wb"), "wb") as file:
        file.write(b"new")
    assert gzip.decompress(vault.get("d/a")) == b"new"
