from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from pdpstore.scheme import curve, verify_batch
from pdpstore.scheme.basis import Basis
from pdpstore.scheme.curve import G2, ORDER, ZERO_G1, G, Invalid, name_point
from pdpstore.scheme.prove import Proving
from pdpstore.scheme.secret_scalars import secret_sum
from pdpstore.scheme.verify import Item, Statement, equation, verify
from pdpstore.scheme.verify_batch import find_bad
from tests.scheme.world import (
    BAD_POINTS,
    BASIS,
    BLOCK_SIZE,
    IDENTITY_G1,
    IDENTITY_G2,
    POWERS,
    Held,
    Rounds,
    World,
    flipped,
    forge,
    prove,
    tags_of,
    value_at,
)

MISMATCH = "does not match the blocks' tags"


@pytest.mark.parametrize(("writers", "count"), [(1, 1), (1, 70), (2, 6), (9, 20), (40, 40)])
def test_an_honest_proof_verifies_and_grows_only_with_the_keys(writers, count):
    world = World(writers, count)
    statement = world.statement()
    proof = prove(statement, world.held)
    verify(Statement(statement.context, statement.seed, BASIS.public, world.sample), proof)
    assert len(proof) == 320 + 80 * (writers - 1)


def test_blocks_may_come_from_many_threads():
    world = World(2, 100)
    statement = world.statement()
    proving = Proving(statement, POWERS, tags_of(world.held))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda label: proving.add(label, world.held[label].block), reversed(world.held)))
    verify(statement, proving.finish())


def test_each_copy_of_a_name_is_checked_for_itself():
    world = World()
    statement = world.statement([world.sample[1], world.sample[1]._replace(label=(1 << 64) - 1)])
    good = world.held[1]
    verify(statement, prove(statement, dict.fromkeys(statement.items, good)))
    number = int.from_bytes(good.block, "little")
    up, down = (Held(good.tag, (number + step).to_bytes(BLOCK_SIZE, "little")) for step in (1, -1))
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, Rounds(statement, dict(zip(statement.items, (up, down), strict=True))).proof)


LIES = {
    "first bit flipped": lambda w: w.held[1]._replace(block=flipped(w.held[1].block, 0)),
    "last bit flipped": lambda w: w.held[1]._replace(block=flipped(w.held[1].block, -1, 0x80)),
    "cut short": lambda w: w.held[1]._replace(block=w.held[1].block[:-30]),
    "another block with its own tag": lambda w: w.held[1 + len(w.xs)],
    "the identity as tag": lambda w: Held(IDENTITY_G1, b"\0"),
    "tagged by an outsider": lambda w: w.tagged(1, w.held[1].block, 99),
    "tagged under another basis": lambda w: w.tagged(1, w.held[1].block, w.xs[1 % len(w.xs)], Basis(99, BLOCK_SIZE)),
}


@pytest.mark.parametrize("writers", [1, 2, 33])
@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_a_wrong_block_or_tag_fails_and_an_honest_prover_sends_nothing(lie, writers):
    world = World(writers, writers + 4)
    statement = world.statement()
    held = {**world.held, 1: lie(world)}
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, Rounds(statement, held).proof)
    with pytest.raises(Invalid, match=MISMATCH):
        prove(statement, held)


@pytest.mark.parametrize("kept", [0, 5])
def test_a_host_without_all_the_blocks_fails(kept):
    world = World()
    statement = world.statement()
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, Rounds(statement, {label: world.held[label] for label in range(kept)}).proof)


def test_identity_points_prove_nothing():
    statement = World().statement()
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, forge(statement, [ZERO_G1], ZERO_G1, lambda _: [0, 0, 0]))
    with pytest.raises(Invalid):
        verify(statement, IDENTITY_G1 * 2 + IDENTITY_G2 + bytes(128))


def test_tags_cannot_be_combined_into_one_for_another_name():
    world = World(count=3)
    tags = [curve.parse_g1(world.tagged(i, b"\0", world.xs[0]).tag, "a tag") for i in range(2)]
    next_in_line = Held((tags[1] + tags[1] + -tags[0]).compress(), b"\0")
    statement = world.statement(world.sample[2:])
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, Rounds(statement, {2: next_in_line}).proof)


@pytest.mark.parametrize("forger", [0, 1])
def test_one_writer_cannot_answer_for_another(forger, monkeypatch):
    world = World(2)

    def attempt():
        statement = world.statement()
        names = secret_sum([name_point(name) for name in world.names], list(statement.nu.values()))
        sigmas = [curve.mul(names, world.xs[k]) if k == forger else ZERO_G1 for k in range(2)]
        verify(statement, forge(statement, sigmas, ZERO_G1, lambda _: [0] * 4))

    with pytest.raises(Invalid, match=MISMATCH):
        attempt()
    monkeypatch.setattr(Statement, "rhos", lambda *_: [1, 1])
    attempt()  # the forgery is a real one: only the weights stop it


def test_a_guests_tags_for_other_writers_names_fail():
    world = World(2)
    statement = world.statement()
    held = {label: world.tagged(label, b"\0", world.xs[1], POWERS) for label in world.held}
    with pytest.raises(Invalid, match=MISMATCH):
        verify(statement, Rounds(statement, held).proof)


def test_changing_any_field_or_byte_of_a_proof_fails_it():
    world = World(2)
    statement = world.statement()
    proof = prove(statement, world.held)
    other = prove(statement, world.held)
    edges = [0, 48, 96, 144, *range(240, 401, 32)]
    fields = list(pairwise(edges))
    changed = [proof[:start] + other[start:stop] + proof[stop:] for start, stop in fields]
    changed += [flipped(proof, start, 0x20) for start in edges[:4]]  # negates the point
    changed += [flipped(proof, at) for at in range(len(proof))]
    changed += [proof[:at] + (int.from_bytes(proof[at:to]) + ORDER).to_bytes(32) + proof[to:] for at, to in fields[4:]]
    changed += [b"", proof[:-1], proof + b"\0", proof[48:96] + proof[:48] + proof[96:]]
    for wrong in changed:
        with pytest.raises(Invalid):
            verify(statement, wrong)


def test_a_proof_answers_one_statement_only():
    world = World(2)
    statement = world.statement()
    proof = prove(statement, world.held)
    (first, *rest) = world.sample
    same = {"context": statement.context, "seed": statement.seed, "basis": BASIS.public, "sample": world.sample}
    changes = [{"context": b"other"}, {"seed": bytes(32)}, {"basis": Basis(99, BLOCK_SIZE).public}]
    items = [first._replace(label=77), first._replace(name=b"other"), first._replace(key=world.keys[1])]
    changes += [{"sample": [item, *rest]} for item in items] + [{"sample": world.sample[:-1]}]
    for change in changes:
        other = Statement(**same | change)
        assert other.rhos(proof[:96]) != statement.rhos(proof[:96])
        with pytest.raises(Invalid, match="does not answer"):
            verify(other, proof)


def test_an_auditor_who_guesses_the_block_finds_nothing_to_compare():
    world = World()
    statement = world.statement(world.sample[1:2])
    (tag, block) = world.held[1]
    proofs = [prove(statement, {1: world.held[1]}) for _ in range(2)]
    one, two = (curve.Reader(proof, "proof", g1=2, g2=1, scalars=4) for proof in proofs)
    assert all(a != b for a, b in zip(one.g1 + one.g2 + one.scalars, two.g1 + two.g2 + two.scalars, strict=True))

    nu = statement.nu[1]
    (sigma, _) = one.g1
    (e, response, *_) = one.scalars
    y = nu * value_at(block, statement.z) % ORDER
    assert sigma != curve.mul(curve.parse_g1(tag, "tag"), nu)
    assert one.g2[0] != curve.mul(G2, y)
    assert response not in (y, e * y % ORDER)
    assert (response - two.scalars[1]) % ORDER != (e - two.scalars[0]) * y % ORDER, "a repeated nonce gives y"


@pytest.mark.parametrize("tag", BAD_POINTS.values(), ids=BAD_POINTS)
def test_a_malformed_tag_is_invalid(tag):
    world = World()
    with pytest.raises(Invalid, match="a tag"):
        Proving(world.statement(), POWERS, {**tags_of(world.held), 2: tag})


@pytest.mark.parametrize("labels", [[], [1, 1], [-1], [1 << 64]])
def test_a_sample_needs_distinct_labels(labels):
    with pytest.raises(Invalid):
        Statement(b"", b"", BASIS.public, [Item(label, b"name", b"key") for label in labels])


def test_a_prover_refuses_missing_stray_repeated_and_oversize_blocks():
    world = World(count=2)
    with pytest.raises(Invalid, match="one tag for each"):
        Proving(world.statement(), POWERS, {0: world.held[0].tag})
    proving = Proving(world.statement(), POWERS, tags_of(world.held))
    proving.add(0, world.held[0].block)
    for label, block in [(0, b"again"), (9, b"stray"), (1, bytes(2 * BLOCK_SIZE))]:
        with pytest.raises(Invalid):
            proving.add(label, block)
    with pytest.raises(Invalid, match="every held block"):
        proving.finish()


@pytest.fixture(scope="module")
def good_and_bad():
    pairs = []
    for seed in range(18):
        world = World(1 + seed % 2, 2, seed)
        statement = world.statement()
        proofs = prove(statement, world.held), Rounds(statement, {0: world.held[0]}).proof
        pairs.append([equation(statement, proof) for proof in proofs])
    return pairs


@pytest.mark.parametrize("bad", [[], [0], [17], [3, 4], [0, 8, 9, 16], list(range(18))])
def test_a_batch_names_exactly_its_bad_proofs(good_and_bad, bad):
    equations = [pair[i in bad] for i, pair in enumerate(good_and_bad)]
    assert find_bad(equations) == bad
    assert find_bad([]) == []


def test_a_batch_takes_two_pairings_a_proof_and_two_more(good_and_bad, monkeypatch):
    counts = []
    pairings = curve.Pairings
    monkeypatch.setattr(curve, "Pairings", lambda terms: counts.append(len(terms)) or pairings(terms))
    assert find_bad([good for good, _ in good_and_bad[::2]]) == []
    assert sum(counts) == 2 * 9 + 2


def test_two_bad_proofs_made_to_cancel_fail_in_a_batch(monkeypatch):
    world = World(count=1)
    statement = world.statement()
    sigma = curve.mul(name_point(world.names[0]), statement.nu[0] * world.xs[0])
    proofs = [forge(statement, [sigma + error], ZERO_G1, lambda _: [0] * 3) for error in (G, -G)]
    equations = [equation(statement, proof) for proof in proofs]
    assert find_bad(equations) == [0, 1]
    monkeypatch.setattr(verify_batch, "random_weight", lambda: 1)
    assert find_bad(equations) == []  # they do cancel when nothing weighs them
