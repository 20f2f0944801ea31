"""The verifier without `audit`: whatever its driver leaves out or gets wrong, that cannot make a vault intact."""

import random

import pytest
from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.home.home import Home
from pdpstore.operations.audit_targets import local_subject
from pdpstore.protocol.messages import Scope
from pdpstore.util.ranges import merged, without
from pdpstore.verifier.open_findings import Finding, OpenFinding, bounded
from pdpstore.verifier.plan import Plan
from pdpstore.verifier.verification import Verification
from tests.harness.audits import still_open
from tests.harness.support import BLOCK, data, flip, handle_of, statuses

BLOCKS = 40
HALF = Plan(confidence=0.99, damage=0.5)
ENOUGH = 7


@pytest.fixture
def vault(local):
    local.put("a", data(BLOCKS * BLOCK))
    return local


def opened(folder, plan=HALF):
    verification = Verification(local_subject(handle_of(folder)), Home(), plan, Auditor)
    verification.open()
    return verification


def asked(auditor, ranks):
    auditor.challenge(ranks=list(ranks))
    auditor.settle()
    return auditor


def sampled(verification, size=ENOUGH, ranks=lambda sample: sample.draw(sample.size)):
    sample = verification.new_sample(size)
    sample.ask(ranks=sorted({*ranks(sample), *sample.extra}))
    verification.first.settle()
    return verification.verdict([])


def test_the_sample_must_reach_the_plans_confidence(vault, folder):
    assert [sampled(opened(folder), size) for size in (1, 3, ENOUGH)] == ["inconclusive", "inconclusive", "intact"]


@pytest.mark.parametrize("asks", [{"blocks": 8}, {"full": True}, {"confidence": 1}, {"min_blocks": 8}])
def test_the_sample_must_have_the_plans_size(vault, folder, asks):
    plan = Plan(damage=0.5, by_size=False, **asks)
    assert [sampled(opened(folder, plan), size) for size in (ENOUGH, BLOCKS)] == ["inconclusive", "intact"]


def test_blocks_of_the_drivers_own_choice_are_no_sample(vault, folder):
    plan = Plan(damage=0.5, by_size=False)  # a draw by size may add the last block, and every block is enough
    assert sampled(opened(folder, plan), ranks=lambda sample: range(BLOCKS - 1)) == "inconclusive"


def test_no_drawn_block_may_be_left_out(vault, folder):
    plan = Plan(damage=0.5, by_size=False)
    assert sampled(opened(folder, plan), ranks=lambda sample: sample.draw(30)[1:]) == "inconclusive"


def test_the_blocks_that_cover_bytes_and_objects_may_not_be_left_out(vault, folder):
    for number in range(BLOCKS):
        vault.put(f"tiny-{number}", b"x")
    verification = opened(folder, Plan(confidence=1 - 1e-9, damage=0.5))
    sample = verification.new_sample(30)
    sample.ask(ranks=sample.draw(30))
    verification.first.settle()
    assert verification.verdict([]) == "inconclusive"
    asked(verification.first, sorted(sample.extra))
    assert verification.verdict([]) == "intact"


def test_a_proof_counts_only_once_it_is_checked(vault, folder):
    verification = opened(folder)
    verification.first.challenge(ranks=range(BLOCKS))
    assert verification.verdict([]) == "inconclusive"
    verification.first.settle()
    assert verification.verdict([]) == "intact"


def test_an_unproven_block_is_remembered_though_nobody_describes_it(vault, folder):
    flip(folder, "a", 9 * BLOCK)
    verification = opened(folder)
    asked(verification.first, range(BLOCKS))
    verification.remember([], {})
    assert verification.verdict([]) == "inconclusive"
    assert [one.unverified for one in opened(folder).due.here()] == [[(9, 10)]]


def test_a_finding_closes_only_when_its_own_blocks_are_proven(vault, folder):
    flip(folder, "a", 9 * BLOCK)
    assert statuses(vault.audit()) == {"a": "corrupt"}
    flip(folder, "a", 9 * BLOCK)
    for ranks, expected in ([(8, 10), "inconclusive"], [(9,), "intact"]):
        assert still_open(folder) == {"a": "corrupt"}
        verification = opened(folder)
        verification.due.credit(asked(verification.open_another(Scope(keys=(b"a",))), ranks), verification.due.open)
        verification.remember([], {})
        assert sampled(verification) == expected
    assert still_open(folder) == {}


def test_a_description_cannot_change_which_blocks_are_due(vault, folder):
    flip(folder, "a", 9 * BLOCK)
    vault.audit()
    verification = opened(folder)
    verification.remember([structs.replace(one, unverified=[(0, 1)]) for one in verification.due.here()], {})
    assert [one.unverified for one in opened(folder).due.here()] == [[(9, 10)]]


def test_a_doubt_of_the_same_name_does_not_displace_damage():
    damage = OpenFinding(Finding("a", "corrupt", [], ""), 0, 0, unverified=[(1, 2)])
    doubt = OpenFinding(Finding("a", "denied", [], ""), 1, 1, unverified=[(5, 6)])
    (kept,) = bounded([damage, doubt]).values()
    assert (kept.finding.status, kept.unverified) == ("corrupt", [(1, 2), (5, 6)])


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.99, 0.999999])
@pytest.mark.parametrize("damage", [0.001, 0.01, 0.07, 1])
def test_the_size_that_an_audit_chooses_always_meets_its_plan(confidence, damage):
    options = AuditOptions(confidence=confidence, damage=damage)
    for blocks in (1, 10, 100, 459, 460, 1000, 12_345, 10**6, 10**15):
        assert options.is_met_by(options.sample_size(blocks), blocks)
    assert not options.is_met_by(options.sample_size(10**6) - 1, 10**6)


def test_subtracting_ranges_agrees_with_sets():
    chance = random.Random(1)

    def some():
        return merged([(start, start + chance.randint(1, 6)) for start in chance.sample(range(40), 4)])

    def members(spans):
        return {number for span in spans for number in range(*span)}

    for ranges, holes in ((some(), some()) for _ in range(500)):
        assert members(without(ranges, holes)) == members(ranges) - members(holes)
