"""A receipt gives the audit's result again, offline, and cannot be made to say more than the prover showed."""

import shutil

import pytest
from msgspec import structs

import pdpstore
from pdpstore.audit.batch import run_together
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.errors import LimitError, UsageError
from pdpstore.home.home import Home
from pdpstore.operations.audit_targets import local_subject
from pdpstore.records import armor
from pdpstore.records.codec import decode
from pdpstore.remote import receipts
from pdpstore.remote.receipts import Content, Failure, Receipt, Recorder
from tests.harness.audits import Clock
from tests.harness.endpoints import Brazen, Visitor, serving
from tests.harness.support import BLOCK, findings, flip, handle_of, host


@pytest.fixture
def record(visitor, tmp_path):
    def run(audits):
        recorder = Recorder(audits)
        assert not run_together(audits)
        reports = [audit.report for audit in audits]
        recorder.save(tmp_path / "receipt", visitor.home)
        return reports, tmp_path / "receipt"

    return run


def essence(report):
    return report.vault, report.verdict, report.head, report.blocks_checked, report.confidence, findings(report)


def opened(path):
    receipt = armor.from_text("receipt", path.read_text(), Receipt, "")
    return receipt, decode(receipt.content, Content, "")


def local(place, options, **more):
    return prepare(local_subject(handle_of(place)), Home(), options, **more)


def test_a_batchs_receipt_gives_each_report_again_with_vault_and_prover_gone(
    folder, visitor, grant, record, dead_endpoint
):
    flip(folder, "a", BLOCK)
    with serving(folder) as honest, serving(folder, prover=lambda handle, _: Brazen(handle)) as lying:
        audits = visitor.audits([grant] * 2, [honest, dead_endpoint])
        audits += visitor.audits([grant], [honest], AuditOptions(prefix="dir/", blocks=2))
        reports, path = record(audits)
        verified = receipts.load(path)
        (lied,), path = record(visitor.audits([grant], [lying], AuditOptions(sweep=False)))
    owner = handle_of(folder).key.owner
    shutil.rmtree(folder)
    assert [report.verdict for report in (*reports, lied)] == ["damaged", "inconclusive", "intact", "damaged"]
    assert [(who, essence(again)) for who, again in verified.reports] == [(owner, essence(one)) for one in reports]
    assert (verified.auditor, verified.verdict) == (visitor.key.public, "damaged")
    assert essence(receipts.load(path).reports[0][1]) == essence(lied)


@pytest.mark.parametrize(
    "options",
    [
        AuditOptions(),
        AuditOptions(full=True, restart=True),
        AuditOptions(keys=["a"]),
        AuditOptions(max_bytes=3 * BLOCK),
        AuditOptions(blocks=2, cover=60.0),
    ],
)
def test_a_local_audit_has_a_receipt_too(folder, record, options):
    (report,), path = record([local(folder, options)])
    assert report.blocks_checked
    assert essence(receipts.load(path).reports[0][1]) == essence(report)


def test_a_write_during_the_audit_replays_with_its_excuses(folder, record, monkeypatch):
    def overwrite(done, total):
        if not written:
            Clock(monkeypatch).ahead = 2
            written.append(pdpstore.open(folder).put("a", b"new"))

    written = []
    (report,), path = record([local(folder, AuditOptions(), progress=overwrite)])
    assert (report.verdict, report.blocks_excused) == ("intact", 6)
    assert essence(receipts.load(path).reports[0][1]) == essence(report)


def test_damage_known_from_earlier_audits_is_not_lost_from_a_receipt(folder, record):
    flip(folder, "small")
    assert local(folder, AuditOptions()).run().verdict == "damaged"
    for _ in range(20):
        (report,), path = record([local(folder, AuditOptions(blocks=1, sweep=False))])
        again = receipts.load(path).reports[0][1]
        assert report.verdict == again.verdict == "damaged"
        if not again.findings:
            break
    assert "stated by the auditor" in again.notes[-1]


def test_a_head_that_was_too_old_stays_doubt(visitor, grant, url, record):
    _, path = record(visitor.audits([grant], [url], max_age=1e-9))
    assert receipts.load(path).verdict == "inconclusive"


def test_nobody_but_the_auditor_can_alter_or_claim_a_receipt(visitor, grant, url, record, tmp_path):
    receipt, _ = opened(record(visitor.audits([grant], [url]))[1])
    altered = receipt.content.replace(b"intact", b"intacT")
    for change in ({"content": altered}, {"auditor": Visitor(tmp_path / "other").key.public}):
        with pytest.raises(UsageError, match="wrong signature"):
            receipts.verify(structs.replace(receipt, **change).to_text(), "it")


def test_not_even_the_auditor_can_sign_a_receipt_that_the_prover_did_not_earn(folder, visitor, grant, url, record):
    def content():
        return opened(record(visitor.audits([grant], [url], AuditOptions(blocks=10)))[1])[1]

    earlier = content().transcripts[0]
    honest = content()
    host(folder).delete("a")
    (good,) = honest.transcripts
    damaged = content()
    opening, challenge, sweep = good.exchanges
    old_proof = structs.replace(challenge, reply=earlier.exchanges[1].reply)
    forgeries = [
        structs.replace(good, exchanges=(opening, old_proof, sweep)),
        structs.replace(good, exchanges=(opening, structs.replace(challenge, reply=Failure("intact", "")), sweep)),
        structs.replace(good, exchanges=(opening, challenge)),
        structs.replace(good, exchanges=(opening, challenge, sweep, sweep)),
        structs.replace(good, exchanges=()),
        structs.replace(good, secret=earlier.secret),
        structs.replace(good, owner=visitor.key.public),
        structs.replace(good, options="[" * 100_000),
    ]
    contents = [Content(honest.time, (forgery,)) for forgery in forgeries]
    contents.append(Content(damaged.time, (structs.replace(damaged.transcripts[0], verdict="intact"),)))
    contents.append(structs.replace(honest, time=honest.time + 86_400))
    assert receipts.verify(Receipt.signed(visitor.key, honest).to_text(), "it").verdict == "intact"
    for forged in contents:
        with pytest.raises(UsageError, match="not a valid receipt"):
            receipts.verify(Receipt.signed(visitor.key, forged).to_text(), "it")


def test_what_cannot_be_replayed_or_held_is_refused(folder, record, monkeypatch, tmp_path):
    with pytest.raises(UsageError, match="time budget"):
        Recorder([local(folder, AuditOptions(max_seconds=60))])
    with pytest.raises(UsageError, match="restart"):
        Recorder([local(folder, AuditOptions(full=True))])
    monkeypatch.setattr(receipts, "MAX_RECEIPT_BYTES", 100)
    with pytest.raises(LimitError):
        record([local(folder, AuditOptions())])
    assert not (tmp_path / "receipt").exists()
