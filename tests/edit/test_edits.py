import io
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdpstore
from pdpstore.edit import edit as editing
from pdpstore.edit import splice
from pdpstore.errors import Changed, Missing
from pdpstore.records.commit_files import Span
from pdpstore.records.entries import Extent
from pdpstore.records.listings import Run
from pdpstore.vault.block_map import BlockMap
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of, host, restore, snapshot, statuses, stored

OLD = data(10 * BLOCK + 100)


@pytest.fixture
def vault(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("a", OLD)
    return vault


@pytest.fixture
def folder(tmp_path):
    pdpstore.init(tmp_path / "vault", block_size=BLOCK).put("a", OLD)
    return str(tmp_path / "vault")


def block_names(place):
    handle = handle_of(place)
    extents = handle.record_files.extents(handle.log.lookup(b"a")[1].entry)
    return [(e.run.segment, e.run.first + number) for e in extents for number in range(e.run.blocks)]


def test_each_kind_of_edit_leaves_plain_bytes_that_audit_intact(vault, place):
    model = bytearray(OLD)
    large = data(5 * BLOCK, 1)
    vault.insert("a", 5000, b"inserted", confirm=True)
    model[5000:5000] = b"inserted"
    vault.replace("a", BLOCK - 3, io.BytesIO(large))
    model[BLOCK - 3 : BLOCK - 3 + len(large)] = large
    vault.remove("a", 0, 2 * BLOCK + 1, confirm=True)
    del model[: 2 * BLOCK + 1]
    vault.append("a", memoryview(b"end"))
    model += b"end"
    assert stored(place, "a") == vault.get("a") == model
    assert vault.audit().verdict == "intact"


def test_an_object_can_be_edited_to_nothing_and_back(vault):
    vault.remove("a", 0, len(OLD), confirm=True)
    assert vault.get("a") == b""
    vault.insert("a", 0, b"again")
    assert vault.get("a") == b"again"
    vault.verify()


@pytest.mark.parametrize(
    "at, removed, added, tagged",
    [(5000, 0, 1024, 2), (BLOCK, 0, 1024, 1), (5000, 10, 10, 1), (BLOCK, 2 * BLOCK, 0, 0), (None, 0, 1, 1)],
)
def test_only_new_and_cut_blocks_are_tagged(folder, at, removed, added, tagged):
    before = block_names(folder)
    edited = editing.edit(handle_of(folder), "a", at, removed, data(added, 1))
    fresh = [position for position, name in enumerate(block_names(folder)) if name not in before]
    assert fresh == list(edited.tagged) and len(fresh) == tagged


def blocks_of(lengths):
    return BlockMap([Extent(Run(bytes(16), 0, 0, 0, 1, length), 1, b"", b"") for length in lengths], BLOCK)


@given(st.lists(st.integers(1, BLOCK) | st.just(BLOCK), max_size=9), st.data())
def test_a_small_edit_tags_at_most_three_whole_blocks(lengths, draws):
    blocks = blocks_of(lengths)
    at = draws.draw(st.integers(0, blocks.size))
    span = Span(at, draws.draw(st.integers(0, blocks.size - at)), draws.draw(st.integers(0, BLOCK)))
    start, end = splice.window(blocks, span)
    assert start <= at <= at + span.removed <= end and {start, end} <= set(blocks.starts)
    assert end - start - span.removed + span.added <= 3 * BLOCK


def test_a_removal_that_cuts_two_blocks_merges_no_fourth():
    blocks = blocks_of([3976, BLOCK, BLOCK, BLOCK, BLOCK, 1])
    assert splice.window(blocks, Span(3975, 8194, 123)) == (0, 3976 + 3 * BLOCK)


def test_a_thousand_tiny_inserts_leave_under_half_as_many_blocks_again():
    lengths = [BLOCK] * 200
    chance = random.Random(0)
    for _ in range(1000):
        blocks = blocks_of(lengths)
        start, end = splice.window(blocks, Span(chance.randint(0, blocks.size), 0, 1))
        whole, rest = divmod(end - start + 1, BLOCK)
        lengths[blocks.starts.index(start) : blocks.starts.index(end)] = [BLOCK] * whole + [rest] * bool(rest)
    assert sum(lengths) == 200 * BLOCK + 1000 and len(lengths) < 300


def test_random_edits_agree_with_a_model(folder):
    handle = handle_of(folder)
    model = bytearray(OLD)
    chance = random.Random(1)
    for number in range(60):
        at = chance.choice(
            [0, len(model), chance.randint(0, len(model)), chance.randint(0, len(model) // BLOCK) * BLOCK]
        )
        removed = min(chance.choice([0, 0, 1, 700, BLOCK, 3 * BLOCK]), len(model) - at)
        added = data(chance.choice([0, 1, 700, BLOCK, 4 * BLOCK + 1]), number)
        editing.edit(handle, "a", at, removed, added)
        model[at : at + removed] = added
    assert pdpstore.open(folder).get("a") == model
    pdpstore.open(folder).verify(full=True)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda v: v.insert("a", len(OLD) + 1, b"x"), pdpstore.UsageError, "past the end"),
        (lambda v: v.replace("a", len(OLD) - 1, b"xy"), pdpstore.UsageError, "past the end"),
        (lambda v: v.remove("a", 1, len(OLD)), pdpstore.UsageError, "past the end"),
        (lambda v: v.insert("a", -1, b"x"), pdpstore.UsageError, "from 0 up"),
        (lambda v: v.remove("a", 0, 1.5), pdpstore.UsageError, "whole numbers"),
        (lambda v: v.append("a", "text"), pdpstore.UsageError, "bytes or a binary file"),
        (lambda v: v.append("a", io.StringIO("text")), pdpstore.UsageError, "binary mode"),
        (lambda v: v.append("nothing", b"x"), pdpstore.NotFound, "no object"),
        (lambda v: v.append("untracked", b"x"), pdpstore.UsageError, "adopt"),
        (lambda v: v.append(".pdpstore/vault", b"x"), pdpstore.UsageError, "records"),
    ],
)
def test_a_wrong_call_is_a_clear_error_that_changes_nothing(vault, place, call, error, words):
    host(place).write("untracked", b"plain")
    before = snapshot(place)
    with pytest.raises(error, match=words):
        call(vault)
    assert snapshot(place) == before


def test_a_file_that_grows_while_it_is_read_changes_nothing(folder):
    class Growing(io.BytesIO):
        def read(self, size):
            return super().read(size) * 2

    with pytest.raises(pdpstore.UsageError, match="changed in length"):
        pdpstore.open(folder).append("a", Growing(b"more"))
    assert pdpstore.open(folder).get("a") == OLD


def test_data_may_come_from_a_pipe(folder):
    reader, writer = os.pipe()
    os.write(writer, b"piped")
    os.close(writer)
    with open(reader, "rb") as pipe:
        pdpstore.open(folder).replace("a", 1, pipe)
    assert stored(folder, "a") == OLD[:1] + b"piped" + OLD[6:]


def test_damage_in_a_cut_block_stops_the_edit(vault, place):
    flip(place, "a", BLOCK + 1)
    with pytest.raises(pdpstore.IntegrityError) as raised:
        vault.insert("a", BLOCK + 500, b"x")
    assert raised.value.ranges == [(BLOCK, 2 * BLOCK)]
    assert findings(vault.audit()) == [("a", "corrupt", [(BLOCK, 2 * BLOCK)])]


def test_damage_elsewhere_is_still_damage_after_an_edit(folder):
    flip(folder, "a", 6 * BLOCK)
    pdpstore.open(folder).insert("a", 0, b"12345")
    assert findings(pdpstore.open(folder).audit()) == [("a", "corrupt", [(6 * BLOCK + 5, 7 * BLOCK + 5)])]


def test_a_lost_or_replaced_object_is_not_edited(vault, place):
    host(place).write("a", OLD[:-1] + bytes([OLD[-1] ^ 1]))
    with pytest.raises(pdpstore.IntegrityError):
        vault.insert("a", 0, b"x")
    host(place).write("a", b"another")
    with pytest.raises(Changed):
        vault.append("a", b"x")
    host(place).delete("a")
    with pytest.raises(Missing):
        vault.append("a", b"x")


@pytest.mark.parametrize("edit", [lambda v: v.insert("a", 5000, b"new"), lambda v: v.replace("a", 5000, b"new")])
def test_the_bytes_from_before_an_edit_are_caught_with_their_old_tags(vault, place, edit):
    before = snapshot(place)
    edit(vault)
    restore(place, snapshot(place) | before)
    assert vault.audit().verdict == "damaged"
    with pytest.raises(pdpstore.IntegrityError):
        vault.get("a")
    restore(place, before)
    assert statuses(vault.audit())[""] == "rolled-back"


def test_confirm_raises_when_the_store_keeps_other_bytes_than_it_was_sent(folder, monkeypatch):
    edit = editing.edit

    def edit_then_rot(*arguments):
        edited = edit(*arguments)
        flip(folder, "a", 5001)
        return edited

    monkeypatch.setattr("pdpstore.api.objects.edit", edit_then_rot)
    with pytest.raises(pdpstore.IntegrityError, match=r"was edited, but not confirmed: .* corrupt"):
        pdpstore.open(folder).insert("a", 5000, b"new", confirm=True)


def test_editors_with_separate_handles_all_take_effect(vault, place):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda letter: pdpstore.open(place).append("a", letter.encode()), "xyzw"))
    assert sorted(vault.get("a", len(OLD))) == sorted(b"xyzw")
    vault.verify()


def test_s3_copies_the_untouched_bytes_itself_and_keeps_the_users_metadata(s3, bucket):
    vault = pdpstore.init(f"s3://{bucket}", client=s3)
    content = data(17 << 20)
    sent = []
    s3.put_object(Bucket=bucket, Key="a", Body=content, Metadata={"camera": "x100"}, ContentType="image/raw")
    assert cli("adopt", f"s3://{bucket}").code == 0
    s3.meta.events.register(
        "before-send.s3", lambda request, **_: sent.append(int(request.headers.get("Content-Length", 0)))
    )
    vault.insert("a", 6_000_000, b"x" * 1024)
    assert 5 << 20 <= sum(sent) < (5 << 20) + 20_000
    answer = s3.get_object(Bucket=bucket, Key="a")
    assert (answer["Metadata"], answer["ContentType"]) == ({"camera": "x100"}, "image/raw")
    assert answer["Body"].read() == content[:6_000_000] + b"x" * 1024 + content[6_000_000:]
    vault.verify()


def test_an_edit_works_through_the_minio_sdk(s3_server, bucket):
    vault = pdpstore.init(f"minio+http://{s3_server.endpoint.removeprefix('http://')}/{bucket}", block_size=BLOCK)
    vault.put("a", OLD)
    vault.insert("a", 7, b"new", confirm=True)
    assert vault.get("a") == OLD[:7] + b"new" + OLD[7:]


@pytest.mark.parametrize("spread", [None, "2+1"], ids=["mirror", "spread"])
def test_edits_and_gc_work_on_several_sites(tmp_path, spread):
    vault = pdpstore.init(tmp_path / "0", sites=[tmp_path / "1", tmp_path / "2"], spread=spread, block_size=BLOCK)
    vault.put("a", OLD)
    vault.put("gone", OLD)
    vault.insert("a", 5000, b"new", confirm=True)
    vault.remove("a", 0, 3 * BLOCK)
    vault.delete("gone")
    assert vault.gc(now=True).deleted.files >= 3
    assert vault.get("a") == (OLD[:5000] + b"new" + OLD[5000:])[3 * BLOCK :]
    vault.verify(full=True)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_an_edit_in_a_folder_keeps_the_files_permissions(folder):
    os.chmod(f"{folder}/a", 0o640)
    pdpstore.open(folder).append("a", b"x")
    assert os.stat(f"{folder}/a").st_mode & 0o777 == 0o640


def test_the_command_edits_in_all_four_ways(folder, tmp_path):
    (patch := tmp_path / "patch").write_bytes(b"\xef\xbb\xbfpatch\r\n")
    key = f"{folder}/a"
    new = patch.read_bytes()
    assert cli("edit", key, "--insert", "4KiB", patch).out.startswith("Inserted 10 bytes at 4,096")
    assert cli("edit", key, "--replace", 0, patch, "--confirm", "--json").json["confirmed"]
    assert cli("edit", key, "--delete", 20, 5).code == cli("edit", key, "--append", patch).code == 0
    assert stored(folder, "a") == new + OLD[10:20] + OLD[25:BLOCK] + new + OLD[BLOCK:] + new


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["--delete", 0, 1, "--append", "-"],
        ["--delete", "x", 1],
        ["--delete", "1.000", 1],
        ["--delete", 0, "1.5"],
        ["--append", "-"],
        ["--delete", "1M", 0],
        ["--append", "no such file"],
    ],
)
def test_a_wrong_command_exits_2(folder, arguments, monkeypatch):
    monkeypatch.setattr("sys.stdin", None)
    assert cli("edit", f"{folder}/a", *arguments).code == 2
    assert stored(folder, "a") == OLD
