"""The verdict module by itself: only evidence meets an obligation."""

from types import SimpleNamespace

import pytest

from pdpstore.audit.batch import check_proofs
from pdpstore.protocol.sampled_blocks import Pick
from pdpstore.prover.digest_check import check_digest
from pdpstore.records.listings import Listing
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.tag_tables import block_digest
from pdpstore.scheme.curve import Invalid
from pdpstore.verifier.open_findings import Finding, Lap, OpenFinding
from pdpstore.verifier.verdict import (
    BlockLedger,
    Excuse,
    Obligations,
    Offer,
    Proven,
    check_proof,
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


def verdict(obligations, findings=(), still_due=()):
    return obligations.verdict(findings, still_due)


def with_one_block_proven(full=False):
    obligations = Obligations(full)
    ledger = obligations.new_ledger()
    obligations.show_head(HEAD, newest_pin=5)
    ledger.ask([A], ranks=[0])
    ledger.credit(Proven([A]))
    return obligations, ledger


@pytest.fixture
def shown():
    """An audit that has met every obligation, and its ledger."""
    obligations, ledger = with_one_block_proven()
    obligations.show_sample(ledger, 1)
    assert verdict(obligations) == "intact"
    return obligations, ledger


def test_an_audit_that_has_shown_nothing_is_inconclusive():
    assert verdict(Obligations()) == "inconclusive"


@pytest.mark.parametrize(("newest_pin", "needed"), [(6, 0), (4, 1)])
def test_the_head_and_the_sample_are_both_needed(newest_pin, needed):
    obligations = Obligations()
    obligations.show_head(HEAD, newest_pin)
    obligations.show_sample(obligations.new_ledger(), needed)
    assert verdict(obligations) == "inconclusive"


def test_only_this_audits_own_ledgers_count():
    obligations, _ = with_one_block_proven()
    obligations.show_sample(BlockLedger(), 0)
    obligations.show_every_block(BlockLedger(), 0)
    assert verdict(obligations) == "inconclusive"


def test_a_full_audit_needs_every_rank():
    obligations, ledger = with_one_block_proven(full=True)
    obligations.show_sample(ledger, 1)
    ledger.ask([A], ranks=[0])
    ledger.credit(Proven([A]))
    obligations.show_every_block(ledger, 2)
    assert verdict(obligations) == "inconclusive"
    ledger.ask([B], ranks=[1])
    ledger.credit(Proven([B]))
    obligations.show_every_block(ledger, 2)
    assert verdict(obligations) == "intact"


@pytest.mark.parametrize(
    ("walk", "needed", "expected"),
    [
        ({"finished": True}, 1, "intact"),
        ({"finished": True}, 2, "inconclusive"),
        ({"finished": False}, 1, "inconclusive"),
        ({"finished": True, "unchecked": 1}, 1, "inconclusive"),
    ],
)
def test_a_resumed_audit_needs_a_whole_walk_and_a_fresh_sample(walk, needed, expected):
    obligations, ledger = with_one_block_proven(full=True)
    obligations.show_resumed_walk(Lap(0, 0, **walk))
    obligations.show_sample(ledger, needed)
    assert verdict(obligations) == expected


def test_a_doubt_or_a_finding_stands_whatever_is_shown(shown):
    obligations, _ = shown
    assert [verdict(obligations, found) for found in ([DOUBT], [DOUBT, DAMAGE])] == ["inconclusive", "damaged"]
    assert verdict(obligations, still_due=[OpenFinding(DAMAGE, 0, 0)]) == "inconclusive"
    obligations.doubt("the budget ran out")
    assert (verdict(obligations), obligations.doubts) == ("inconclusive", ["the budget ran out"])


def test_each_block_asked_for_in_any_ledger_needs_evidence(shown):
    obligations, _ = shown
    other = obligations.new_ledger()
    other.ask([B, B, B])
    other.credit(Proven([B, B]))
    assert (verdict(obligations), other.has_examined(b"b")) == ("inconclusive", False)
    other.credit(Proven([B]))
    assert (verdict(obligations), other.has_examined(b"b"), other.held) == ("intact", True, 3)


@pytest.mark.parametrize("set_aside", [False, True])
def test_a_block_that_was_given_up_stays_unproven_without_any_finding(shown, set_aside):
    obligations, ledger = shown
    ledger.ask([pick(b"b", 3)])
    ledger.give_up(pick(b"b", 3), set_aside)
    assert (verdict(obligations), ledger.unproven) == ("inconclusive", {B.listing: [(3, 4)]})
    assert (ledger.given_up, ledger.set_aside, ledger.gone) == ((0, 1, {b"b"}) if set_aside else (1, 0, set()))


def test_evidence_for_a_block_that_was_not_asked_for_is_refused(shown):
    with pytest.raises(KeyError):
        shown[1].credit(Proven([B]))


def test_an_excused_block_leaves_its_successor_due_and_closes_no_finding(shown):
    obligations, ledger = shown
    ledger.ask([B])
    ledger.excuse(Excuse(B, pick(b"b", 1), same_block=True))
    assert (verdict(obligations), ledger.excused, ledger.gone) == ("inconclusive", 0, set())
    ledger.excuse(Excuse(pick(b"b", 1), None))
    assert (verdict(obligations), ledger.excused, ledger.gone) == ("intact", 1, {b"b"})
    assert (ledger.has_examined(b"a"), ledger.has_examined(b"b")) == (True, False)


def test_another_sites_block_is_not_due_here(shown):
    obligations, ledger = shown
    ledger.ask([B])
    ledger.delegate(B)
    assert (verdict(obligations), ledger.held, ledger.proven) == ("intact", 2, 1)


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


def test_a_block_that_is_given_up_is_examined_and_counts_as_a_loss():
    ledger = BlockLedger()
    ledger.ask([A, B, B])
    ledger.give_up(A)
    assert (ledger.given_up, ledger.set_aside, ledger.gone, ledger.has_examined(b"a")) == (1, 0, set(), False)
    ledger.give_up_all()
    assert (ledger.given_up, len(ledger.unproven), ledger.has_examined(b"a"), ledger.is_clear) == (3, 2, True, False)


def test_an_excused_block_counts_towards_the_sample_which_is_all_that_a_default_audit_needs():
    obligations = Obligations()
    ledger = obligations.new_ledger()
    obligations.show_head(HEAD, newest_pin=5)
    ledger.ask([A, B])
    ledger.credit(Proven([A]))
    ledger.excuse(Excuse(B, None))
    obligations.show_sample(ledger, 2)
    assert verdict(obligations) == "intact"


@pytest.mark.parametrize("rank", [0, 1])
def test_every_block_includes_the_first_and_the_last(rank):
    obligations = Obligations(full=True)
    ledger = obligations.new_ledger()
    obligations.show_head(HEAD, newest_pin=5)
    ledger.ask([A], ranks=[rank])
    ledger.credit(Proven([A]))
    obligations.show_every_block(ledger, 2)
    assert verdict(obligations) == "inconclusive"
