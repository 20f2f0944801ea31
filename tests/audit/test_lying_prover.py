import pytest
from msgspec.structs import replace

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.log.proposals import Proposal
from pdpstore.protocol import messages, sampled_blocks
from pdpstore.protocol.messages import Challenge, Response
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import from_file, to_file
from pdpstore.scheme.prove import Share, assemble
from pdpstore.vault.pending_writes import record_in
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, data, findings, flip, handle_of, host, statuses


@pytest.fixture
def place(tmp_path):
    place = str(tmp_path / "vault")
    vault = pdpstore.init(place, block_size=BLOCK)
    for seed, key in enumerate("abcd"):
        vault.put(key, data(3 * BLOCK, seed))
        if key == "c":
            handle_of(place).commit(Proposal(lambda view: (), checkpoint=True))
    return place


def audit_through(prover, place, **options):
    handle = handle_of(place)
    return new_audit(place, prover, handle.key.owner, handle.home, AuditOptions(**{"sweep": False} | options)).run()


class Unchecked(Prover):
    """Proves whatever bytes it has, and hides that any are wrong."""

    def block(self, target):
        with self.handle.store.read(target.key.decode(), target.start, target.end) as reading:
            return reading.read(target.end - target.start)

    def answer(self, challenge):
        prepared = self.prepare(challenge)
        prepared.block_reader.load_tags(prepared.targets)
        statement = sampled_blocks.statement_for(
            prepared.view.state, challenge, (), sampled_blocks.by_basis(prepared.targets)[0]
        )
        share = Share(statement, self.powers(prepared.view, 0), prepared.block_reader.tags)
        first = share.first()
        share.weigh(first)
        for target in prepared.targets:
            share.add(target.position, self.block(target))
        second = share.second()
        return prepared.response([assemble(statement, first, second, [share.third(second)])])


def test_a_prover_that_hides_damage_has_it_named_by_halving(place):
    assert audit_through(Unchecked(handle_of(place)), place).verdict == "intact"
    flip(place, "b", BLOCK)
    flip(place, "d", 2 * BLOCK)
    report = audit_through(Unchecked(handle_of(place)), place)
    assert findings(report) == [("b", "corrupt", [(BLOCK, 2 * BLOCK)]), ("d", "corrupt", [(2 * BLOCK, 3 * BLOCK)])]


def test_a_prover_with_tags_but_no_data(place):
    class Empty(Unchecked):
        def block(self, target):
            return bytes(target.end - target.start)

    assert findings(audit_through(Empty(handle_of(place)), place)) == [(k, "corrupt", [(0, 3 * BLOCK)]) for k in "abcd"]


class Tampering(Prover):
    def __init__(self, place, route, change):
        super().__init__(handle_of(place))
        self._route = route
        self._change = change

    def exchange(self, route, request):
        reply = super().exchange(route, request)
        if route != self._route:
            return reply
        kind = {"open": messages.Opening, "challenge": Response, "follow": messages.Updates}[route]
        return to_file(self._change(from_file(reply, kind, "reply"), request))


def test_a_replayed_proof_fails(place):
    seen = []
    assert audit_through(Tampering(place, "challenge", lambda r, _: seen.append(r) or r), place).verdict == "intact"
    assert audit_through(Tampering(place, "challenge", lambda r, _: seen[0]), place).verdict == "damaged"


def test_one_false_proof_is_damage_even_if_its_halves_pass(place):
    lies = iter([bytes(320)])
    liar = Tampering(place, "challenge", lambda r, _: replace(r, proofs=(next(lies, r.proofs[0]),)))
    assert statuses(audit_through(liar, place)) == {"": "corrupt"}


def test_a_reply_in_a_newer_format_is_no_damage(place):
    class Newer(Prover):
        def exchange(self, route, request):
            return b"PDP\x02" + super().exchange(route, request)[4:]

    report = audit_through(Newer(handle_of(place)), place)
    assert report.verdict == "inconclusive"
    assert "upgrade pdpstore" in report.findings[0].advice


def declaring(status):
    def change(response, request):
        challenge = from_file(request, Challenge, "challenge")
        count = challenge.count or len(challenge.ranks or challenge.spots)
        return replace(response, declared=tuple((n, status) for n in range(count)), proofs=())

    return change


@pytest.mark.parametrize("status", ["contested", "leaving", "unreachable", "archived", "expired", "denied"])
def test_no_word_of_the_provers_excuses_a_block(place, status, monkeypatch):
    monkeypatch.setattr("pdpstore.audit.auditor.MAX_FOLLOW_UPS", 3)
    report = audit_through(Tampering(place, "challenge", declaring(status)), place)
    assert (report.verdict, report.blocks_checked, report.confidence) == ("inconclusive", 0, 0)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: replace(r, proofs=()),
        lambda r: replace(r, proofs=r.proofs * 2),
        lambda r: replace(r, shapes=r.shapes[::-1]),
        lambda r: replace(r, shapes=(None, *r.shapes[1:])),
        lambda r: replace(r, shapes=r.shapes[1:]),
        lambda r: replace(r, catalogue=[]),
        lambda r: replace(r, declared=((999, "contested"),)),
    ],
)
def test_an_answer_that_does_not_fit_is_damage(place, change):
    assert audit_through(Tampering(place, "challenge", lambda r, _: change(r)), place).verdict == "damaged"


def test_a_block_is_not_excused_by_withholding_its_name(place):
    def withhold(response, request):
        pdpstore.open(place).delete("a")  # for all that the auditor is shown, the end of a rename
        return replace(declaring("contested")(response, request), shapes=(None,))

    assert audit_through(Tampering(place, "challenge", withhold), place, prefix="a").verdict == "damaged"


@pytest.mark.parametrize(
    "change",
    [
        lambda o: replace(o, tail=()),
        lambda o: replace(o, tail=(replace(o.tail[0], changes=()),)),
        lambda o: replace(o, pin_paths=()),
        lambda o: replace(o, peaks=o.peaks[::-1] * 2),
        lambda o: replace(o, checkpoint=replace(o.checkpoint, time=0)),
        lambda o: replace(o, roster=replace(o.roster, signature=bytes(64))),
        lambda o: replace(o, catalogue=[o.checkpoint.checkpoint.catalogue]),
    ],
)
def test_an_opening_that_hides_or_alters_anything_is_damage(place, change):
    assert audit_through(Tampering(place, "open", lambda o, _: change(o)), place, prefix="b").verdict == "damaged"


def test_a_spent_record_does_not_pass_for_a_pending_one(s3, bucket):
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", b"stays")
    vault.put("a", b"old")
    old = host(place).stat("a")
    vault.put("a", b"new")
    host(place).write("a", b"old", old.metadata)
    record = record_in(old)
    runs = {record.entry.attempt: tuple(extent.run for extent in record.entry.extents)}
    offered = ((record.intent(b"a"), record.signature),)
    liar = Tampering(place, "follow", lambda updates, _: replace(updates, pending=offered, runs=runs))
    assert statuses(audit_through(liar, place)) == {"a": "rolled-back"}


def test_an_honest_prover_declares_wrong_tags_and_sends_no_failing_proof(place, monkeypatch):
    handle = handle_of(place)
    tagger = handle.writer(handle.log.view()).tagger
    honest = type(tagger).tag
    monkeypatch.setattr(type(tagger), "tag", lambda *given: [(tags := honest(*given))[0], tags[0], tags[2]])
    pdpstore.open(place).put("cheat", data(3 * BLOCK))
    audit = new_audit(place, Prover(handle), handle.key.owner, handle.home, AuditOptions())
    assert findings(audit.run()) == [("cheat", "records-damaged", [(BLOCK, 2 * BLOCK)])]
    assert not audit.auditor.findings.false_proof
