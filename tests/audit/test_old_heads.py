"""A prover that opens at an old head cannot use the later commits to excuse itself from the old and the new data."""

import os

import pytest

import pdpstore
from pdpstore.protocol.sweeps import Swept, SweptPart
from pdpstore.prover.prover import Prover
from tests.harness.audits import Clock
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, data, statuses

CLEAN = Swept((), 0, (), 0, 0, 0)


class AtThePin(Prover):
    def open(self, request):
        return self.opening(self.handle.log.view_at(max(request.pins)), request)

    def sweep(self, request):
        return CLEAN

    def sweep_part(self, request):
        return SweptPart(CLEAN)


@pytest.fixture
def audit(local, folder, tmp_path):
    """Audits under a grant that names the head with the first dump."""
    local.put("static", b"static")
    local.put("dump", data(8 * BLOCK))
    grant = local.grant(pdpstore.identity(home=tmp_path / "auditor"))
    with serving(folder, prover=lambda handle, _: AtThePin(handle)) as url:
        yield lambda **options: pdpstore.audit_grants([grant], prover=url, home=tmp_path / "auditor", **options)[0]


@pytest.mark.parametrize("is_lost, found", [(True, {"dump": "missing"}), (False, {})])
def test_a_write_from_just_before_the_audit_is_due_in_place_of_the_old_one(local, folder, audit, is_lost, found):
    local.put("dump", data(8 * BLOCK, "newer"))
    if is_lost:
        os.remove(f"{folder}/dump")
    assert statuses(audit()) == found


@pytest.mark.parametrize("change", ["put", "delete"])
def test_a_commit_from_long_before_the_audit_excuses_nothing(local, audit, monkeypatch, change):
    local.put("dump", b"newer") if change == "put" else local.delete("dump")
    Clock(monkeypatch).ahead = 700
    report = audit()
    assert (report.verdict, statuses(report)) == ("inconclusive", {"dump": "contested"})
    assert "began with an older commit" in report.findings[0].advice
    assert audit().verdict == "intact"  # the newer commit is pinned now


@pytest.mark.parametrize("hidden_for, found", [(2, "missing"), (700, "contested")])
def test_a_write_during_the_audit_does_not_renew_a_hidden_commit(local, folder, audit, monkeypatch, hidden_for, found):
    def open_late(prover, request):
        clock.ahead += 2
        local.put("dump", data(8 * BLOCK, "newest"))
        os.remove(f"{folder}/dump")
        return opening(prover, request)

    local.put("dump", data(8 * BLOCK, "newer"))
    clock = Clock(monkeypatch)
    clock.ahead = hidden_for
    opening = AtThePin.open
    monkeypatch.setattr(AtThePin, "open", open_late)
    assert statuses(audit()) == {"dump": found}


def test_a_busy_key_whose_writer_has_a_slow_clock_is_no_alarm(local, audit, monkeypatch):
    def respond(prover, challenge):
        clock.ahead = -30
        local.put("dump", data(8 * BLOCK, challenge.seed))
        clock.ahead = 0
        return Prover.respond(prover, challenge)

    clock = Clock(monkeypatch)
    monkeypatch.setattr(AtThePin, "respond", respond)
    assert audit().verdict == "intact"


def test_a_receipt_replays_the_blocks_that_stood_in(local, audit, tmp_path):
    local.put("dump", data(8 * BLOCK, "newer"))
    assert audit(receipt=tmp_path / "receipt").blocks_checked == 9
    assert pdpstore.verify_receipt(tmp_path / "receipt").verdict == "intact"
