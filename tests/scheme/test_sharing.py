from itertools import combinations

import pytest

from pdpstore.errors import UsageError
from pdpstore.scheme import curve, retag_shares
from pdpstore.scheme.curve import ORDER, G, Invalid
from pdpstore.scheme.tags import tag_key_public
from pdpstore.scheme.verify import verify
from tests.scheme.world import BAD_POINTS, Held, Rounds, World, prove

WORLD = World(count=9)
NEW_X = curve.hash_scalar("test", b"fresh key")
OLD_KEY = WORLD.keys[0]
NEW_KEY = tag_key_public(NEW_X)
FACTOR = retag_shares.retag_factor(WORLD.xs[0], NEW_X)
OLD = [one.tag for one in WORLD.held.values()]
NEW = [WORLD.tagged(label, one.block, NEW_X).tag for label, one in WORLD.held.items()]


def test_moved_tags_are_the_fresh_keys_and_old_ones_no_longer_serve():
    assert retag_shares.move_tags(OLD, FACTOR) == NEW
    retag_shares.check_moved(OLD_KEY, NEW_KEY, OLD, NEW)
    statement = WORLD.statement([item._replace(key=NEW_KEY) for item in WORLD.sample])
    verify(statement, prove(statement, {i: Held(NEW[i], one.block) for i, one in WORLD.held.items()}))
    with pytest.raises(Invalid):
        verify(statement, Rounds(statement, WORLD.held).proof)


def test_the_factor_and_the_leavers_key_yield_only_the_fresh_key():
    world = World(2)
    learned = retag_shares.retag_factor(world.xs[1], NEW_X) * world.xs[1] % ORDER
    assert learned == NEW_X
    statement = world.statement(world.sample[:1])
    with pytest.raises(Invalid):
        verify(statement, Rounds(statement, {0: world.tagged(0, b"forged", learned)}).proof)


def test_substituted_swapped_missing_and_cancelling_tags_are_caught():
    first, second = (curve.parse_g1(tag, "a tag") for tag in NEW[:2])
    cancelling = [(first + G).compress(), (second + -G).compress()]
    substituted = retag_shares.move_tags([G.compress()], FACTOR)
    for wrong in (substituted + NEW[1:], NEW[::-1], NEW[1:], cancelling + NEW[2:], OLD):
        with pytest.raises(Invalid):
            retag_shares.check_moved(OLD_KEY, NEW_KEY, OLD, wrong)


@pytest.mark.parametrize("tag", BAD_POINTS.values(), ids=BAD_POINTS)
def test_a_secret_never_multiplies_a_point_outside_the_group(tag):
    with pytest.raises(Invalid):
        retag_shares.move_tags([tag], FACTOR)


@pytest.mark.parametrize(("threshold", "nodes"), [(1, 1), (1, 2), (2, 3), (3, 5), (8, 8)])
def test_any_threshold_of_nodes_moves_the_tags_and_fewer_do_not(threshold, nodes):
    shares = retag_shares.split(FACTOR, NEW_KEY, threshold, nodes)
    answers = {share.node: retag_shares.move_tags(OLD[:2], share.secret) for share in shares}
    for share in shares:
        retag_shares.check_moved(share.public, NEW_KEY, OLD[:2], answers[share.node])
    for chosen in combinations(answers, threshold):
        assert retag_shares.combine({node: answers[node] for node in chosen}) == NEW[:2]
    for chosen in combinations(answers, threshold - 1):
        with pytest.raises(Invalid):
            retag_shares.check_moved(
                OLD_KEY, NEW_KEY, OLD[:2], retag_shares.combine({node: answers[node] for node in chosen})
            )


def test_a_wrong_answer_is_caught():
    one, two, _ = retag_shares.split(FACTOR, NEW_KEY, 2, 3)
    with pytest.raises(Invalid):
        retag_shares.check_moved(one.public, NEW_KEY, OLD, retag_shares.move_tags(OLD, two.secret))
    for answers in ({0: OLD}, {1: OLD, 2: OLD[1:]}):
        with pytest.raises(Invalid):
            retag_shares.combine(answers)


@pytest.mark.parametrize(("threshold", "nodes"), [(0, 3), (4, 3), (2, 256)])
def test_impossible_thresholds_are_refused(threshold, nodes):
    with pytest.raises(UsageError):
        retag_shares.split(FACTOR, NEW_KEY, threshold, nodes)
