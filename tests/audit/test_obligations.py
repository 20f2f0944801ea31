"""The verdict module by itself: only evidence meets an obligation."""

from types import SimpleNamespace

import pytest

from pdpstore.protocol.sampled_blocks import Pick
from pdpstore.prover.digest_check import check_digest
from pdpstore.records.listings import Listing
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.tag_tables import block_digest
from pdpstore.scheme.curve import Invalid
from pdpstore.verifier.open_findings import Finding
from pdpstore.verifier.verdict import (
    BlockLedger,
    Duty,
    Excuse,
    Obligations,
    Offer,
    Proven,
    check_proof,
    check_proofs,
    combined,
    of_each_site,
)
from tests.audit.test_size_sample import opened
from tests.harness.support import BLOCK, data

HEAD = SimpleNamespace(head=SimpleNamespace(number=5))
DAMAGE = Finding("a", "corrupt", [], "")
DOUBT = Finding("a", "denied", [], "")


def pick(key, block=0):
    return Pick(Listing(key, bytes(16), EMPTY, bytes(32)), block)


A, B = pick(b"a"), pick(b"b")


@pytest.fixture
def shown():
    """An audit that has met every obligation, and its ledger."""
    obligations = Obligations()
    ledger = obligations.new_ledger()
    obligations.show_head(HEAD, newest_pin=5)
    ledger.ask([A])
    ledger.credit(Proven([A]))
    obligations.show_blocks(Duty.SAMPLE, ledger, 1)
    assert obligations.verdict([]) == "intact"
    return obligations, ledger


def test_an_audit_that_has_shown_nothing_is_inconclusive():
    assert Obligations().verdict([]) == "inconclusive"


@pytest.mark.parametrize("lacking", [Duty.HEAD, Duty.SAMPLE])
def test_the_head_and_the_sample_are_both_needed(lacking):
    obligations = Obligations()
    obligations.show_head(HEAD, newest_pin=6 if lacking is Duty.HEAD else 4)
    obligations.show_blocks(Duty.SAMPLE, obligations.new_ledger(), needed=int(lacking is Duty.SAMPLE))
    assert obligations.verdict([]) == "inconclusive"


def test_blocks_cannot_stand_in_for_the_head(shown):
    obligations, ledger = shown
    obligations.require(Duty.HEAD)
    obligations.show_blocks(Duty.HEAD, ledger, 0)
    assert obligations.verdict([]) == "inconclusive"


def test_a_further_duty_needs_enough_blocks_in_this_audits_own_ledger(shown):
    obligations, ledger = shown
    obligations.require(Duty.WALK)
    obligations.show_blocks(Duty.WALK, ledger, 2)
    obligations.show_blocks(Duty.WALK, BlockLedger(), 0)
    assert obligations.verdict([]) == "inconclusive"
    obligations.show_blocks(Duty.WALK, ledger, 0)
    assert obligations.verdict([]) == "intact"


def test_a_doubt_or_a_finding_stands_whatever_is_shown(shown):
    obligations, _ = shown
    assert [obligations.verdict(found) for found in ([DOUBT], [DOUBT, DAMAGE])] == ["inconclusive", "damaged"]
    obligations.doubt("the budget ran out")
    assert (obligations.verdict([]), obligations.doubts) == ("inconclusive", ["the budget ran out"])


def test_each_block_asked_for_in_any_ledger_needs_evidence(shown):
    obligations, _ = shown
    other = obligations.new_ledger()
    other.ask([B, B, B])
    other.credit(Proven([B, B]))
    assert (obligations.verdict([]), other.has_proven(b"b")) == ("inconclusive", False)
    other.credit(Proven([B]))
    assert (obligations.verdict([]), other.has_proven(b"b"), other.shown) == ("intact", True, 3)


def test_a_block_that_was_given_up_stays_unproven_without_any_finding(shown):
    obligations, ledger = shown
    ledger.ask([B])
    ledger.give_up(B)
    assert (obligations.verdict([]), ledger.has_proven(b"b"), ledger.has_proven(b"a")) == ("inconclusive", False, True)


def test_evidence_for_a_block_that_was_not_asked_for_is_refused(shown):
    with pytest.raises(KeyError):
        shown[1].credit(Proven([B]))


def test_an_excused_block_leaves_its_successor_due_and_closes_no_finding(shown):
    obligations, ledger = shown
    ledger.ask([B])
    ledger.excuse(Excuse(B, pick(b"b", 1)))
    assert (obligations.verdict([]), ledger.shown) == ("inconclusive", 1)
    ledger.excuse(Excuse(pick(b"b", 1), None))
    assert (obligations.verdict([]), ledger.shown, ledger.has_proven(b"b")) == ("intact", 2, False)
    assert not Excuse(B, None).same_block


def test_another_sites_block_is_not_due_here(shown):
    obligations, ledger = shown
    ledger.ask([B])
    ledger.delegate(B)
    assert (obligations.verdict([]), ledger.shown, ledger.proven) == ("intact", 2, 1)


def test_only_the_signed_digest_is_evidence():
    key = bytes(32)
    signed = block_digest(key, b"stored")
    assert [check_digest(A, found, key, signed) for found in (b"stored", b"stores")] == [Proven([A]), None]


def test_only_a_proof_that_holds_is_evidence(local, folder):
    local.put("a", data(2 * BLOCK))
    auditor = opened(folder)
    picks = [list(auditor.challenge(ranks=[rank]).values()) for rank in (0, 1)]
    first, second = auditor.claimed
    false = first._replace(equation=first.equation._replace(d=second.equation.d))
    malformed = Offer(first.state, first.targets, None)
    assert check_proofs([malformed, first, false, second]) == [None, Proven(picks[0]), None, Proven(picks[1])]
    assert check_proof(first) == Proven(picks[0])
    for offer in (false, malformed):
        with pytest.raises(Invalid):
            check_proof(offer)


@pytest.mark.parametrize(
    ("verdicts", "expected"),
    [
        ([], "inconclusive"),
        (["intact", "intact"], "intact"),
        (["intact", "inconclusive"], "inconclusive"),
        (["inconclusive", "damaged"], "damaged"),
    ],
)
def test_several_audits_give_the_worst_verdict(verdicts, expected):
    assert combined(verdicts) == of_each_site(list(enumerate(verdicts))) == expected


def test_one_site_cannot_answer_twice():
    assert of_each_site([("one", "intact"), ("one", "intact")]) == "inconclusive"
    assert of_each_site([("one", "intact")], [DAMAGE]) == "damaged"
