"""A write between the fixing of the head and the prover's reads, placed there on purpose."""

import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.log.proposals import Proposal
from pdpstore.prover.prover import Prover
from pdpstore.vault import delete
from pdpstore.vault.write import Write, put
from tests.harness.audits import Clock, new_audit
from tests.harness.support import BLOCK, data, findings, flip, handle_of, host, statuses, stored


@pytest.fixture
def vault(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("busy", data(20 * BLOCK))
    vault.put("quiet", data(20 * BLOCK, 1))
    return vault


def audit_around(place, meanwhile, **options):
    class Interrupted(Prover):
        def open(self, request):
            opening = super().open(request)
            meanwhile()
            return opening

    handle = handle_of(place)
    return new_audit(place, Interrupted(handle), handle.key.owner, handle.home, AuditOptions(**options)).run()


def die_before_commit(place, key, content):
    handle = handle_of(place)
    handle.commit_locally = lambda proposal: 1 / 0
    with pytest.raises(ZeroDivisionError):
        put(handle, key, content)


@pytest.mark.parametrize("write", [lambda v: v.put("busy", b"new"), lambda v: v.delete("busy")])
def test_an_overwritten_or_deleted_block_is_excused_and_another_is_drawn(vault, place, write, monkeypatch):
    def write_later():
        Clock(monkeypatch).ahead = 2  # a commit from the audit's first second might have been made before it
        write(vault)

    report = audit_around(place, write_later, blocks=16)
    assert (report.verdict, report.blocks_checked) == ("intact", 16)


def test_a_rename_does_not_excuse_damage(vault, place):
    def rename():
        handle = handle_of(place)
        write = Write(handle, "renamed", "copy")
        extents = write.view.get(b"busy").entry.extents
        write.publish(extents, lambda _: handle.store.write("renamed", stored(place, "busy")))
        vault.delete("busy")

    flip(place, "busy", 5 * BLOCK)
    assert findings(audit_around(place, rename, sweep=False)) == [("renamed", "corrupt", [(5 * BLOCK, 6 * BLOCK)])]


def test_a_pending_write_is_audited_against_its_record(vault, place):
    die_before_commit(place, "busy", data(BLOCK, 2))
    die_before_commit(place, "new", b"never committed")
    report = vault.audit()
    assert (report.verdict, report.untracked) == ("intact", 0)
    assert report.pending >= 1
    assert vault.get("busy") == data(BLOCK, 2)


def test_damage_to_a_pending_write_is_damage(vault, place):
    die_before_commit(place, "busy", data(BLOCK, 2))
    flip(place, "busy", 7)
    report = vault.audit(sweep=False)
    assert (report.verdict, list(statuses(report))) == ("damaged", ["busy"])


def test_an_announced_delete_excuses_a_missing_object_but_not_a_wrong_one(vault, place):
    delete.Deletion(handle_of(place), ["busy"])
    handle_of(place).commit(Proposal(lambda view: (), checkpoint=True))
    flip(place, "busy", 0)
    assert statuses(vault.audit()) == {"busy": "corrupt"}
    flip(place, "busy", 0)
    assert vault.audit().verdict == "intact"  # an open finding would be reported until the delete is committed
    host(place).delete("busy")
    report = vault.audit()
    assert (report.verdict, report.pending, report.blocks_checked) == ("intact", 1, 20)


@pytest.mark.parametrize("before", [None, b""], ids=["new key", "empty object"])
def test_a_pending_write_that_replaces_no_block_is_checked_by_the_sweep(s3, bucket, before):
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", b"so that there is something to sample")
    if before is not None:
        vault.put("new", before)
    die_before_commit(place, "new", data(3 * BLOCK))
    report = vault.audit()
    assert (report.verdict, report.pending) == ("intact", 1)
    flip(place, "new", BLOCK)
    assert findings(vault.audit()) == [("new", "corrupt", [(BLOCK, 2 * BLOCK)])]


def test_a_small_pending_write_does_not_use_up_the_sample(tmp_path):
    place = str(tmp_path / "vault")
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("busy", data(60 * BLOCK))
    vault.put("quiet", data(8 * BLOCK, 1))
    die_before_commit(place, "busy", b"small")
    flip(place, "quiet", 0)
    for _ in range(3):  # a sample of 8 that is drawn again must hold all of "quiet"
        report = audit_around(place, lambda: None, blocks=8, sweep=False)
        assert findings(report) == [("quiet", "corrupt", [(0, BLOCK)])]
