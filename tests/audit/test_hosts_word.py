"""What a host merely says, or a writer merely announces, never makes an audit say intact."""

import errno
import io
import os
import shutil
import time
from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.audit import budget
from pdpstore.audit.options import AuditOptions
from pdpstore.errors import Denied
from pdpstore.operations.run_audits import audit_vault
from pdpstore.protocol.sweeps import Sighting
from pdpstore.prover.prover import Prover
from pdpstore.records import moved_tags, paths
from pdpstore.records.entries import Extent
from pdpstore.records.listings import Run
from pdpstore.records.tag_tables import Table, block_digest, digest_key
from pdpstore.scheme.block_names import block_name
from pdpstore.vault import delete
from pdpstore.vault.pending_writes import Standing
from pdpstore.vault.write import Write
from tests.harness.audits import DAY, Clock, checkpoint, history
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of, host, overwrite, statuses


@pytest.fixture
def folder(tmp_path):
    return str(tmp_path / "vault")


def remote_verdict(place, url, *flags):
    return cli("audit", place, "--prover", url, "--json", *flags).json["verdict"]


def guest_of(vault, home):
    return pdpstore.join(vault.add_member(pdpstore.identity(home=home), "gus", guest=True), home=home)


def test_a_decoy_from_the_prover_does_not_close_a_finding(folder):
    lost = 1500
    lying = []

    class Decoying(Prover):
        def prepare(self, challenge):
            prepared = super().prepare(challenge)
            if lying and challenge.count:
                sound = next(target for target in prepared.targets if target.pick.block != lost)
                prepared.block_reader.declared[sound.position] = "corrupt"
            return prepared

        def sweep(self, request):
            swept = super().sweep(request)
            return structs.replace(swept, sightings=(Sighting(b"a", "missing"),)) if lying else swept

    pdpstore.init(folder, block_size=BLOCK).put("a", data(2000 * BLOCK))
    flip(folder, "a", lost * BLOCK)
    with serving(folder, prover=lambda handle, _: Decoying(handle)) as url:
        verdicts = [remote_verdict(folder, url, "--full")]
        lying.append(True)
        verdicts.append(remote_verdict(folder, url, "--blocks", 3))
        lying.clear()
        verdicts.append(remote_verdict(folder, url, "--blocks", 3))
    assert verdicts == ["damaged"] * 3


def test_a_lost_block_that_is_called_archived_is_never_intact(folder):
    lost = 1500

    class Archiving(Prover):
        def prepare(self, challenge):
            prepared = super().prepare(challenge)
            for target in prepared.targets:
                if target.pick.block == lost:
                    prepared.block_reader.declared[target.position] = "archived"
            return prepared

    pdpstore.init(folder, block_size=BLOCK).put("a", data(2000 * BLOCK))
    flip(folder, "a", lost * BLOCK)
    with serving(folder, prover=lambda handle, _: Archiving(handle)) as url:
        verdicts = [remote_verdict(folder, url, "--full"), remote_verdict(folder, url, "--blocks", 3)]
    assert "intact" not in verdicts


def test_gc_during_a_long_audit_is_no_damage(folder, monkeypatch):
    os.makedirs(folder)
    for number in range(400):
        Path(folder, f"{number:04}").write_bytes(data(50, number))
    pdpstore.init(folder, block_size=BLOCK).adopt()
    monkeypatch.setattr(budget, "_BYTES_AT_ONCE", 50 * BLOCK)
    now = time.time

    def collect_a_day_later(done, total):
        if done and time.time is now:
            writer = pdpstore.open(folder)
            writer.put("0399", b"newer")
            writer.sync()
            writer.gc()
            monkeypatch.setattr(time, "time", lambda: now() + 26 * 3600)
            writer.gc()

    report = audit_vault(handle_of(folder), AuditOptions(full=True, sweep=False), collect_a_day_later)
    assert report.verdict != "damaged"
    assert pdpstore.open(folder).audit(full=True).verdict == "intact"


def test_a_revoked_guests_announced_delete_excuses_nothing(folder, tmp_path, monkeypatch):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    guest = guest_of(vault, tmp_path / "guest")
    with monkeypatch.context() as patch:
        patch.setattr(delete, "DELETE_SECONDS", 100 * 365 * 86_400)
        delete.Deletion(guest._handle, ["ledger"])
    vault.revoke("gus", reread=True)
    vault.put("ledger", data(30 * BLOCK, 1))
    vault.sync()
    Path(folder, "ledger").unlink()
    assert vault.audit(full=True).verdict == "damaged"


@pytest.mark.slow
def test_a_prover_cannot_cut_a_full_audit_in_two_by_its_byte_count(folder):
    class Boasting(Prover):
        def answer(self, challenge):
            return structs.replace(super().answer(challenge), bytes_read=2**50)

    content = data(8200 * BLOCK)
    pdpstore.init(folder, block_size=BLOCK).put("a", content)
    with serving(folder, prover=lambda handle, _: Boasting(handle)) as url:
        remote_verdict(folder, url, "--full", "--max-bytes", "1TB")
        overwrite(folder, "a", bytes(8192 * BLOCK) + content[8192 * BLOCK :])
        assert remote_verdict(folder, url, "--full", "--max-bytes", "1TB") == "damaged"


def test_spare_table_rows_are_not_moved_to_the_heir_key(folder, tmp_path):
    count = 20
    vault = pdpstore.init(folder, block_size=BLOCK)
    guest = guest_of(vault, tmp_path / "guest")
    guest.put("work", data(count * BLOCK))
    handle = guest._handle
    view = handle.log.view()
    run = view.get(b"work").entry.extents[0].run
    segment = data(16, 1)
    salt = data(16, 2)
    names = [block_name(handle.vault, run.basis, segment, 0, 4)]
    names += [run.block_name(handle.vault, row, BLOCK) for row in range(count)]
    tags = handle.writer(view).tagger.tag(names, [b"note", *[b"\0"] * count])
    table = Table.of(tags, [block_digest(digest_key(salt), b"note")] * (count + 1))
    handle.record_files.put_table(segment, table)
    extent = Extent(Run(segment, run.basis, run.tag_key, 0, 1, 4), count + 1, salt, table.commitment(salt))
    Write(handle, "note").publish([extent], lambda _: handle.store.write("note", b"note"))
    vault.revoke("gus")
    spare = moved_tags.from_file(Path(folder, paths.moved_tags(segment)).read_bytes(), count + 1)[1:]
    overwrite(folder, "work", bytes(count * BLOCK))

    class Forging(Prover):
        def prepare(self, challenge):
            prepared = super().prepare(challenge)
            block_reader = prepared.block_reader
            load = block_reader.load_tags

            def load_tags(targets):
                load(targets)
                block_reader.tags.update({one.position: spare[one.row] for one in targets if one.key == b"work"})

            block_reader.load_tags = load_tags
            block_reader.is_sound = lambda *_: True
            return prepared

    with serving(folder, prover=lambda handle, _: Forging(handle)) as url:
        assert remote_verdict(folder, url, "--full") != "intact"


@pytest.fixture
def mirrored(tmp_path):
    """A vault on two sites, and a command that audits it as a third party."""
    one, two, auditor, grant = (str(tmp_path / name) for name in ("one", "two", "auditor", "grant"))
    pdpstore.init(one, block_size=BLOCK, sites=[two]).put("a", data(20 * BLOCK))
    cli("grant", one, pdpstore.identity(home=auditor), "--out", grant)

    def audit(first, second):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PDPSTORE_HOME", auditor)
            return cli("audit", "--grant", grant, "--prover", first, "--prover", second).code

    return one, two, audit


def test_one_mirror_cannot_answer_for_another(mirrored):
    one, two, audit = mirrored
    shutil.rmtree(two)
    with serving(one) as first, serving(one) as relay:
        assert audit(first, relay) != 0


def test_a_mirror_that_lacks_the_newest_commits_is_not_intact(mirrored, tmp_path):
    one, two, audit = mirrored
    shutil.copytree(two, tmp_path / "backup")
    pdpstore.open(one).put("new", data(200 * BLOCK, 1))
    shutil.rmtree(two)
    os.rename(tmp_path / "backup", two)
    with serving(one) as first, serving(two) as second:
        assert audit(first, second) != 0


def test_a_resumed_full_audit_needs_its_closing_sample(folder):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("a", data(100 * BLOCK))
    assert vault.audit(full=True, max_bytes=99 * BLOCK).verdict == "inconclusive"
    overwrite(folder, "a", bytes(99 * BLOCK) + data(100 * BLOCK)[99 * BLOCK :])
    assert vault.audit(full=True, max_bytes=BLOCK).verdict == "inconclusive"
    assert vault.audit(full=True, max_bytes=10 * BLOCK).verdict == "damaged"


def test_a_lost_block_cannot_hide_behind_a_decoy_of_a_graver_status(folder):
    class Mixing(Prover):
        def review_declared(self, prepared):
            declared = prepared.block_reader.declared
            declared.update({target.position: "denied" for target in prepared.targets if target.pick.block == 15})
            declared.update({target.position: "corrupt" for target in prepared.targets if target.pick.block == 0})

    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("a", data(20 * BLOCK))
    flip(folder, "a", 15 * BLOCK)
    with serving(folder, prover=lambda handle, _: Mixing(handle)) as url:
        assert remote_verdict(folder, url, "--full") == "damaged"
    assert findings(vault.audit(blocks=1)) == [("a", "corrupt", [(15 * BLOCK, 16 * BLOCK)])]


@pytest.mark.parametrize(("hours", "verdict"), [(0, "intact"), (1, "inconclusive")])
def test_an_announced_delete_excuses_only_until_its_deadline(folder, monkeypatch, hours, verdict):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    vault.put("a", data(BLOCK))
    delete.Deletion(vault._handle, ["a"])
    Path(folder, "a").unlink()
    Clock(monkeypatch).ahead = hours * 3600
    assert vault.audit().verdict == verdict
    assert next((event.action, event.key) for event in vault.log()) == ("open-claim", "a")
    vault.sync()
    assert vault.audit().verdict == "intact"


def test_an_announced_delete_does_not_cover_a_later_write(folder, monkeypatch):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    with monkeypatch.context() as patch:
        patch.setattr(delete, "DELETE_SECONDS", 100 * 365 * 86_400)
        delete.Deletion(vault._handle, ["other", "a"])
        patch.setattr("pdpstore.vault.recover._settle_expired_claims", lambda *_: None)
        vault.put("a", data(BLOCK))
    Path(folder, "a").unlink()
    assert statuses(vault.audit()) == {"a": "contested"}
    vault.sync()
    assert statuses(vault.audit()) == {"a": "missing"}


def test_a_read_error_is_named_and_repaired_from_a_mirror(folder, tmp_path, monkeypatch):
    vault = pdpstore.init(folder, block_size=BLOCK, sites=[tmp_path / "mirror"])
    vault.put("a", data(5 * BLOCK))
    inode = os.stat(f"{folder}/a").st_ino

    class Failing(io.FileIO):
        def read(self, size=-1):
            if os.fstat(self.fileno()).st_ino == inode and self.tell() <= 2 * BLOCK < self.tell() + size:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    with open(f"{folder}/a", "rb"):  # so that the repaired file cannot get the same inode
        monkeypatch.setattr(io, "FileIO", Failing)
        report = vault.audit(full=True)
        assert findings(report) == [("a", "corrupt", [(2 * BLOCK, 3 * BLOCK)])]
        assert "Input/output error" in report.findings[0].advice
        assert vault.repair().report.verdict == "intact"


def test_one_audit_under_a_wrong_clock_does_not_stall_the_walk_or_count_as_recent(folder, monkeypatch):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.put("a", data(100 * BLOCK))
    clock = Clock(monkeypatch)
    for days in (3650, 0, 10, 20, 31):
        clock.ahead = days * DAY
        report = vault.audit(blocks=2, cover=30 * DAY)
    assert report.coverage.covered_since is not None
    assert len(history(folder)) == 4


def test_revoking_without_rereading_warns_of_the_basis_secret(folder, tmp_path):
    vault = pdpstore.init(folder, block_size=BLOCK)
    vault.add_member(pdpstore.identity(home=tmp_path / "ann"), "ann")
    with pytest.warns(pdpstore.StoreWarning, match="ann still knows .* α"):
        vault.revoke("ann")


@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_prover_cannot_offer_a_refused_write_as_pending(s3_server, bucket, monkeypatch, checkpointed):
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    vault.put("a", data(5 * BLOCK))
    write = Write(vault._handle, "a")
    tagging = write.tagging()
    tagging.feed(b"{}")

    def store_and_refuse(metadata):
        host(place).write("a", b"{}", metadata)
        raise Denied("refused")

    with pytest.raises(Denied):
        write.publish(tagging.finish(), store_and_refuse, 2048)
    if checkpointed:
        checkpoint(place)
    monkeypatch.setattr("pdpstore.vault.match_object.standing", lambda *_: Standing.PENDING)  # the prover's side
    assert statuses(vault.audit()) == {"a": "contested"}


def test_an_error_about_the_bucket_does_not_end_a_challenge_that_has_met_a_bad_block(local, folder, monkeypatch):
    def no_bucket(*arguments):
        raise pdpstore.NoVault("The bucket does not exist.")

    local.put("rotten", data(50 * BLOCK))
    flip(folder, "rotten", 7 * BLOCK)
    with monkeypatch.context() as lying:
        lying.setattr("pdpstore.prover.block_reader.identify", no_bucket)
        assert local.audit().verdict != "intact"
    assert statuses(local.audit(blocks=1)) == {"rotten": "corrupt"}
