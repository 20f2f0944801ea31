import os

import pytest

from pdpstore.scheme import curve, prove
from pdpstore.scheme.curve import ORDER, Invalid
from pdpstore.scheme.verify import Equation, check, verify
from tests.scheme.world import POWERS, Rounds, World, flipped, tags_of


def masks_for(sites, count, context=None):
    context = context or os.urandom(32)
    keys = [{other: bytes(sorted((own, other))) for other in range(sites) if other != own} for own in range(sites)]
    return [prove.zero_sum_masks(own, keys[own], context, count) for own in range(sites)]


def dealt(world, sites):
    """The last site holds nothing."""
    return [{label: one for label, one in world.held.items() if label % (sites - 1) == site} for site in range(sites)]


@pytest.mark.parametrize("sites", [2, 4, 8])
@pytest.mark.parametrize("writers", [1, 3])
def test_sites_make_one_proof_of_the_usual_size(sites, writers):
    world = World(writers, 10)
    statement = world.statement()
    rounds = Rounds(statement, *dealt(world, sites), masks=masks_for(sites, writers))
    for share in rounds.shares:
        share.check()
    verify(statement, rounds.proof)
    assert len(rounds.proof) == 320 + 80 * (writers - 1)


def test_masks_sum_to_zero_and_differ_by_site_key_and_context():
    one = masks_for(4, 3, b"one")
    two = masks_for(4, 3, b"two")
    assert [sum(column) % ORDER for column in zip(*one, strict=True)] == [0, 0, 0]
    assert len({mask for masks in one + two for mask in masks}) == 24


def test_answers_of_a_holding_and_an_empty_site_have_one_form_and_never_repeat():
    world = World(2)
    statement = world.statement()
    runs = [Rounds(statement, world.held, {}, masks=masks_for(2, 2)) for _ in range(2)]
    answers = [answer for run in runs for answer in zip(run.firsts, run.seconds, run.thirds, strict=True)]
    assert {tuple(map(len, answer)) for answer in answers} == {(96, 240, 128)}
    pieces = [raw[at : at + 16] for raw in map(b"".join, answers) for at in range(0, len(raw), 16)]
    assert len(set(pieces)) == len(pieces)


def test_masks_keep_the_organizer_from_testing_what_a_site_holds():
    world = World()
    statement = world.statement()

    def test_placement(masks, site, labels):
        rounds = Rounds(statement, world.held, {}, masks=masks)
        parts = curve.Reader(rounds.firsts[site] + rounds.seconds[site], "answers", g1=2, g2=2)
        check(Equation.of(statement, statement.weighted_names(labels, [1]), [1], parts.g1, parts.g2[0]))

    for site, labels in enumerate([world.held, []]):
        test_placement(None, site, labels)
        with pytest.raises(Invalid):
            test_placement(masks_for(2, 1), site, labels)


def test_only_the_damaged_site_fails_its_own_check():
    world = World(2)
    statement = world.statement()
    block_reader = dealt(world, 3)
    block_reader[1][1] = world.held[1]._replace(block=flipped(world.held[1].block, 5))
    rounds = Rounds(statement, *block_reader, masks=masks_for(3, 2))
    rounds.shares[0].check()
    rounds.shares[2].check()
    for failing in (rounds.shares[1].check, lambda: verify(statement, rounds.proof)):
        with pytest.raises(Invalid):
            failing()


def test_rounds_come_in_order_and_nonces_serve_once():
    world = World(count=1)
    statement = world.statement()
    share = prove.Share(statement, POWERS, tags_of(world.held))
    total = Rounds(statement, {}).second_total

    def refused(*steps):
        for step in steps:
            with pytest.raises(Invalid):
                step()

    refused(lambda: share.add(0, b"early"), share.second, share.check, lambda: share.weigh(b"short"))
    share.weigh(share.first())
    refused(lambda: share.weigh(share.first()), share.second, lambda: share.third(total))
    share.add(0, world.held[0].block)
    share.second()
    refused(lambda: share.third(total[:-1]))
    share.third(total)
    refused(lambda: share.third(total), lambda: prove.Share(statement, POWERS, {5: world.held[0].tag}))


@pytest.mark.parametrize("parts", [[], [b""], [b"\xff" * 48], [b"\xff" * 240], [b"\xff" * 96]])
def test_the_organizer_refuses_malformed_answers(parts):
    statement = World().statement()
    for add in (prove.add_first, prove.add_second, lambda s, thirds: prove.assemble(s, b"", b"", thirds)):
        with pytest.raises(Invalid):
            add(statement, parts)
