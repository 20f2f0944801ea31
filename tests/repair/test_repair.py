"""Repair of a vault with one site."""

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.repair import objects
from pdpstore.vault import pending_writes, write
from pdpstore.vault.recover import RECOVER_PENDING
from tests.harness.sites import dies_before_its_commit
from tests.harness.support import BLOCK, cli, data, flip, handle_of, host, snapshot, stored

CONTENT = data(5 * BLOCK + 3)


@pytest.fixture
def vault(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("dir/a", CONTENT)
    return vault


def test_a_local_copy_gives_only_its_sound_blocks(vault, place, tmp_path):
    host(tmp_path / "copy").write("dir/a", CONTENT)
    flip(tmp_path / "copy", "dir/a", 0, 4 * BLOCK)
    flip(place, "dir/a", BLOCK, 4 * BLOCK + 1)
    ran = cli("repair", place, "--from", tmp_path / "copy", "--json")
    assert ran.code == 1
    assert [found["ranges"] for found in ran.json["mended"]] == [[[BLOCK, 2 * BLOCK]]]
    assert [found["ranges"] for found in ran.json["unmended"]] == [[[4 * BLOCK, 5 * BLOCK]]]
    assert stored(place, "dir/a")[: 4 * BLOCK + 1] == CONTENT[: 4 * BLOCK + 1]

    host(tmp_path / "copy").write("dir/a", CONTENT)
    assert cli("repair", f"{place}/dir/a", "--from", tmp_path / "copy" / "dir" / "a").code == 0
    assert vault.get("dir/a") == CONTENT


def test_a_wrong_copy_changes_nothing(vault, place, tmp_path):
    host(tmp_path / "copy").write("dir/a", data(len(CONTENT), 9))
    host(place).write("dir/a", b"someone else's newer bytes")
    before = snapshot(place)
    ran = cli("repair", place, "--from", tmp_path / "copy")
    assert (ran.code, snapshot(place)) == (1, before)
    assert "Cannot repair dir/a" in ran.out
    assert cli("repair", place, "--from", tmp_path / "nowhere").code == 2


@pytest.mark.parametrize("harm", [lambda store: store.delete("dir/a"), lambda store: store.write("dir/a", b"other")])
def test_an_older_version_brings_the_object_back(s3, bucket, harm):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("dir/a", data(len(CONTENT), 7))
    vault.put("dir/a", CONTENT)
    harm(host(f"s3://{bucket}"))
    assert vault.repair().report.verdict == "intact"
    assert vault.get("dir/a") == CONTENT


def test_lost_side_objects_are_made_again_as_they_were(vault, place):
    before = snapshot(place)
    for key in before:
        if key.startswith((paths.TABLES, paths.BLOBS)) or key == paths.MARKER:
            host(place).delete(key)
    assert vault.repair().report.verdict == "intact"
    assert snapshot(place) == before


def test_a_lost_side_object_does_not_launder_damage(vault, place):
    host(place).delete(next(info.key for info in host(place).list(paths.TABLES)))
    flip(place, "dir/a", 0)
    done = vault.repair()
    assert (done.report.verdict, [mend.lost for mend in done.objects]) == ("damaged", [[(0, len(CONTENT))]])
    assert not list(host(place).list(paths.TABLES))


def test_a_write_that_lands_during_the_repair_is_kept(vault, place, tmp_path, monkeypatch):
    host(tmp_path / "copy").write("dir/a", CONTENT)
    flip(place, "dir/a", 0)
    rewrite = objects._rewrite

    def overtaken(*arguments, **options):
        write.put(handle_of(place), "dir/a", b"newer")
        rewrite(*arguments, **options)

    monkeypatch.setattr(objects, "_rewrite", overtaken)
    with pytest.warns(pdpstore.StoreWarning, match="was not repaired"):
        assert vault.repair(source=tmp_path / "copy").report.verdict == "intact"
    assert vault.get("dir/a") == b"newer"


def test_a_write_that_is_stored_but_not_yet_logged_is_not_taken_for_damage(tmp_path, monkeypatch):
    from pdpstore.repair import repair

    place = tmp_path / "vault"
    pdpstore.init(place, block_size=BLOCK).put("a", CONTENT)
    host(tmp_path / "copy").write("a", CONTENT)
    flip(place, "a", 0)
    repair_object = repair.repair_object
    newer = data(len(CONTENT), 5)

    def overtaken(job, sites):
        job.handle.once.first_time(RECOVER_PENDING)  # as it is from the second object on
        dies_before_its_commit(place, "a", newer)
        return repair_object(job, sites)

    monkeypatch.setattr(repair, "repair_object", overtaken)
    with pytest.warns(pdpstore.StoreWarning, match="was not repaired"):
        pdpstore.open(place).repair(source=tmp_path / "copy")
    assert stored(place, "a") == newer


def test_a_copy_that_is_partly_sound_is_not_mixed_into_a_strangers_object(tmp_path):
    place = tmp_path / "vault"
    theirs = data(len(CONTENT), 9)
    pdpstore.init(place, block_size=BLOCK).put("a", CONTENT)
    host(tmp_path / "copy").write("a", CONTENT)
    flip(tmp_path / "copy", "a", 0)
    host(place).write("a", theirs)
    assert pdpstore.open(place).repair(source=tmp_path / "copy").report.verdict == "damaged"
    assert stored(place, "a") == theirs


def test_a_partial_repair_does_not_hide_the_rest_from_the_sweep(tmp_path):
    from pdpstore.protocol.messages import WHOLE
    from pdpstore.prover.sweep import sweep

    place = tmp_path / "vault"
    pdpstore.init(place, block_size=BLOCK).put("a", CONTENT)
    host(tmp_path / "copy").write("a", CONTENT)
    flip(tmp_path / "copy", "a", 0)
    host(place).write("a", bytes(2 * BLOCK) + CONTENT[2 * BLOCK :])
    pdpstore.open(place).repair(source=tmp_path / "copy")
    assert [(seen.key, seen.status) for seen in sweep(handle_of(place), WHOLE).sightings] == [(b"a", "changed")]


def test_a_write_that_lands_after_the_last_look_at_a_lost_object_is_kept(s3, bucket, tmp_path, monkeypatch):
    from pdpstore_adapters.bucket.upload import BucketUpload

    place = f"s3://{bucket}"
    complete = BucketUpload.complete
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("a", CONTENT)
    host(tmp_path).write("a", CONTENT)
    host(place).delete("a")

    def overtaken(upload):
        pdpstore.open(place).put("a", b"newer")
        return complete(upload)

    monkeypatch.setattr(BucketUpload, "complete", overtaken)
    with pytest.warns(pdpstore.StoreWarning, match="was not repaired"):
        assert vault.repair(source=tmp_path).report.verdict == "intact"
    assert vault.get("a") == b"newer"


def test_no_record_is_signed_for_old_bytes_once_the_object_has_been_written_again(vault, place, tmp_path, monkeypatch):
    host(tmp_path / "copy").write("dir/a", CONTENT)
    host(place).delete("dir/a")
    rewrite = objects._rewrite
    signed = []

    def overtaken(*arguments, **options):
        pdpstore.open(place).put("dir/a", b"newer")
        monkeypatch.setattr(pending_writes, "sign_record", lambda *record: signed.append(record))
        rewrite(*arguments, **options)

    monkeypatch.setattr(objects, "_rewrite", overtaken)
    with pytest.warns(pdpstore.StoreWarning, match="was not repaired"):
        vault.repair(source=tmp_path / "copy")
    assert (signed, vault.get("dir/a")) == ([], b"newer")
