"""Records that are signed but make no sense, and files that are no records at all."""

import tracemalloc

import pytest
from msgspec.structs import replace

import pdpstore
from pdpstore.errors import RecordsDamaged
from pdpstore.log.proposals import Proposal
from pdpstore.records import paths
from pdpstore.records.codec import to_file
from pdpstore.records.commit_files import Put
from pdpstore.records.entries import INLINE_EXTENTS
from pdpstore.vault.tag_stream import new_entry
from tests.harness.support import BLOCK, data, handle_of, host, statuses


@pytest.fixture
def place(tmp_path):
    place = str(tmp_path / "vault")
    pdpstore.init(place, block_size=BLOCK).put("a", data(3 * BLOCK))
    return place


def commit_entry(handle, key, entry):
    handle.commit(Proposal(lambda _: [Put(key, entry, "copy")]))


@pytest.mark.parametrize("fields", [{"blocks": 1}, {"blocks": 4}, {"first": 1}], ids=str)
def test_a_run_that_does_not_fit_its_bytes_or_its_segment_is_damage(place, fields):
    handle = handle_of(place)
    entry = handle.log.view().get(b"a").entry
    (extent,) = entry.extents
    commit_entry(handle, b"a", replace(entry, extents=(replace(extent, run=replace(extent.run, **fields)),)))
    assert set(statuses(pdpstore.open(place).audit()).values()) == {"records-damaged"}
    with pytest.raises(RecordsDamaged):
        pdpstore.open(place).get("a")


def test_a_remembered_list_of_extents_is_still_held_against_each_entry(place):
    handle = handle_of(place)
    entry = new_entry(handle.record_files, handle.log.view().get(b"a").entry.extents * (INLINE_EXTENTS + 1), 0)
    handle.record_files.extents(entry)
    longer = replace(entry.apart, shape=replace(entry.apart.shape, size=entry.size + 1))
    with pytest.raises(RecordsDamaged):
        handle.record_files.extents(replace(entry, apart=longer))


def test_unsigned_commits_are_refused_before_they_fill_memory(place):
    handle = handle_of(place)
    count = 24
    size = 3 << 20
    handle.record_files.width = 8
    model = handle.record_files.commit(1)
    for number in range(2, count + 1):
        forged = replace(model, header=replace(model.header, number=number), body=bytes(size))
        host(place).write(paths.commit(number), to_file(forged))
    tracemalloc.start()
    try:
        with pytest.raises(RecordsDamaged):
            handle.log.view()
        assert tracemalloc.get_traced_memory()[1] < 6 * size
    finally:
        tracemalloc.stop()


def test_the_companions_that_macos_gives_copied_files_hide_no_commit(place):
    for number in range(20):
        host(place).write(paths.commit(number).replace(paths.LOG, paths.LOG + "._"), b"attributes")
    assert pdpstore.open(place).audit().verdict == "intact"


def test_the_null_version_of_a_tracked_object_never_passes_as_untracked(moto_s3):
    moto_s3.create_bucket(Bucket="photos")
    pdpstore.init("s3://photos", block_size=BLOCK).put("a", b"stored")
    client = pdpstore.wrap(moto_s3)

    def read():
        return client.get_object(Bucket="photos", Key="a", VersionId="null")["Body"].read()

    assert read() == b"stored"
    host("s3://photos").write("a", b"forged")
    with pytest.raises(pdpstore.IntegrityError):
        read()
