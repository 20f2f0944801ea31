"""The second verifier accepts what the product's prover sends, and nothing else."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import pdpstore
from pdpstore.sites.site_prover import SiteProver
from tests.harness.support import BLOCK, cli, data, flip, handle_of
from tests.harness.teams import Team
from tests.second_verifier import curve, scheme
from tests.second_verifier.auditor import Auditor
from tests.second_verifier.encoding import Opening, Rejected, Response, dec, enc, pack_message, unpack_message

TESTS = Path(__file__).parent.parent


def auditor_of(place, home=None, pins=(), **lies):
    """An auditor of the product's prover. A lie, named for its route, rewrites the answer's fields."""
    handle = handle_of(str(place), home)
    prover = SiteProver(handle)

    def exchange(route, request):
        answer = prover.exchange(route, request)
        if route not in lies:
            return answer
        structure = {"open": Opening, "challenge": Response}[route]
        return pack_message(lies[route](structure(*unpack_message(answer))))

    return Auditor(handle.key.owner, exchange, pins)


def blocks_of(sizes):
    return sorted((key.encode(), index) for key, size in sizes.items() for index in range(-(-size // BLOCK)))


def proves_all(auditor, sizes):
    outcome = auditor.challenge(count=auditor.blocks)
    return (sorted(outcome.proved), outcome.declared) == (blocks_of(sizes), {})


def edited(value, path, change):
    """Nested tuples, with a change made to the part that the indexes lead to."""
    if not path:
        return change(value)
    parts = list(value)
    parts[path[0]] = edited(parts[path[0]], path[1:], change)
    return tuple(parts)


def flipped(value, at=-1):
    changed = bytearray(value)
    changed[at] ^= 1
    return bytes(changed)


def in_first_leaf(path, change):
    def alter(steps):
        first = next(index for index, step in enumerate(steps) if isinstance(step, bytes))
        return edited(steps, [first], lambda leaf: enc(edited(dec(leaf), path, change)))

    return alter


class Plain:
    """A checkpoint, and after it an overwrite, a delete, an edit and new keys. `pins` has every head on the way."""

    def __init__(self, folder):
        self.place = folder / "vault"
        self.home = folder / "home"
        vault = pdpstore.init(self.place, block_size=BLOCK, home=self.home)
        self.sizes = {f"k{n:02}": [1, 0, BLOCK, 2 * BLOCK + 31][n % 4] for n in range(40)}
        self.pins = [self.auditor().log.head]
        for key, size in self.sizes.items():
            vault.put(key, data(size, key))
            self.pins.append(self.auditor().log.head)
        for key, size in {"k03": 5, "a/é": BLOCK + 1, "k10": 3 * BLOCK}.items():
            vault.put(key, data(size))
            self.sizes[key] = size
        vault.delete("k07")
        del self.sizes["k07"]
        vault.replace("k11", BLOCK, data(BLOCK))

    def auditor(self, pins=(), **lies):
        return auditor_of(self.place, self.home, pins, **lies)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Plain(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two blocks each by a member and a guest, after a checkpoint."""
    folder = tmp_path_factory.mktemp("pair")
    team = Team.found(folder / "vault", folder, "ann", guests=["gus"])
    for name in ("ann", "gus"):
        team[name].put(name, data(BLOCK + 7, name))
    return team


def team_auditor(team, pins=(), **lies):
    return auditor_of(team.place, team.home("owner"), pins, **lies)


def test_the_verifier_loads_nothing_of_the_product():
    check = "import sys, tests.second_verifier.auditor; sys.exit(any(m.startswith('pdpstore') for m in sys.modules))"
    subprocess.run([sys.executable, "-c", check], cwd=TESTS.parent, check=True)


def test_the_published_vector_verifies():
    vector = json.loads((TESTS / "scheme/vector.json").read_text())
    context, seed, basis, proof = (bytes.fromhex(vector[name]) for name in ("context", "seed", "basis", "proof"))
    items = [
        scheme.Item(one["label"], bytes.fromhex(one["name"]), bytes.fromhex(one["key"])) for one in vector["items"]
    ]
    scheme.verify_proof(context, seed, basis, items, proof)
    draw = vector["draw"]
    assert scheme.draw_ranks(seed, len(draw["ranks"]), draw["population"]) == draw["ranks"]
    scheme.verify_group_signature(*(bytes.fromhex(vector["group"][name]) for name in ("key", "message", "signature")))


def test_every_live_block_is_proved_once_across_a_checkpoint(plain):
    auditor = plain.auditor()
    assert 0 < auditor.log.base < auditor.log.head.number
    assert proves_all(auditor, plain.sizes)


def test_both_sides_draw_the_same_sample(plain):
    proved = plain.auditor().challenge(count=9).proved
    assert len(set(proved)) == 9
    assert set(proved) < set(blocks_of(plain.sizes))


def test_listed_ranks_put_the_catalogue_before_later_writes(plain):
    auditor = plain.auditor()
    assert auditor.challenge(ranks=(0, 2, auditor.blocks - 1)).proved == [(b"k00", 0), (b"k04", 0), (b"k39", 2)]


def test_the_head_descends_from_every_earlier_pin(plain):
    for pin in plain.pins:
        assert plain.auditor([pin]).log.head.number > pin.number
    plain.auditor([plain.pins[3], plain.pins[-1]])


@pytest.mark.parametrize(("number", "fault"), [(5, "pin is not in the history"), (40, "fork")])
def test_a_pin_from_another_history_is_rejected(plain, number, fault):
    pin = plain.pins[number]
    with pytest.raises(Rejected, match=fault):
        plain.auditor([pin._replace(hash=flipped(pin.hash))])


def test_a_log_cut_before_the_pin_is_a_rollback(plain):
    with pytest.raises(Rejected, match="rollback"):
        plain.auditor([plain.auditor().log.head], open=lambda opening: opening._replace(commits=opening.commits[:-1]))


OPENING_LIES = {
    "roster": ([0, 0], flipped, "signature"),
    "checkpoint time": ([1, 3], lambda time: time + 1, "signature"),
    "catalogue root": ([1, 6, 0, 2], lambda blocks: blocks - 1, "signature"),
    "checkpoint signer": ([2, 0], lambda _: 1, "no such member"),
    "peak": ([3, 0], flipped, "another history"),
    "commit left out": ([4], lambda commits: commits[1:], "broken chain"),
    "commit signature": ([4, -1, 1, 1], flipped, "signature"),
    "changes left out": ([4, 0, 2], lambda _: (), "changes are not the commit's"),
    "size of a write": ([4, 0, 2, 0, 1, 2, 3], lambda size: size + 1, "changes are not the commit's"),
    "path": ([5, 0, 0], flipped, "pin is not in the history"),
    "overridden entry": ([6], in_first_leaf([2, 2], lambda blocks: blocks + 1), "another root"),
}


@pytest.mark.parametrize(("path", "change", "fault"), OPENING_LIES.values(), ids=OPENING_LIES)
def test_an_altered_opening_is_rejected(plain, path, change, fault):
    with pytest.raises(Rejected, match=fault):
        plain.auditor([plain.pins[5]], open=lambda opening: edited(opening, path, change))


RESPONSE_LIES = {
    "listing": ([0], in_first_leaf([0], flipped), "another root"),
    "segment": ([1, 0], in_first_leaf([0], flipped), "another root"),
    "runs withheld": ([1, 0], lambda _: None, "has no name"),
    "write left out": ([1], lambda shapes: shapes[1:], "one multi-proof for each write"),
    "declared afterwards": ([2], lambda _: ((0, "missing"),), "Schnorr proof"),
    "no proof": ([3], lambda _: (), "one proof for each basis"),
    "short proof": ([3, 0], lambda proof: proof[:-1], "wrong length"),
}


@pytest.mark.parametrize(("path", "change", "fault"), RESPONSE_LIES.values(), ids=RESPONSE_LIES)
def test_an_altered_response_is_rejected(plain, path, change, fault):
    auditor = plain.auditor(challenge=lambda response: edited(response, path, change))
    with pytest.raises(Rejected, match=fault):
        auditor.challenge(ranks=(0, 1))


PROOF_FIELDS = {"sigma_0": 48, "sigma_1": 48, "psi": 48, "D": 96, "e": 32, "s_y": 32, "s_b": 32, "s_0": 32, "s_1": 32}


@pytest.mark.parametrize("field", PROOF_FIELDS)
def test_another_well_formed_value_in_any_field_of_the_proof_is_rejected(pair, field):
    others = {48: curve.encode_g1(curve.G), 96: curve.encode_g2(curve.G2), 32: bytes(31) + b"\1"}

    def alter(proof):
        fields = dict(zip(PROOF_FIELDS, curve.cut(proof, *PROOF_FIELDS.values()), strict=True))
        return b"".join((fields | {field: others[PROOF_FIELDS[field]]}).values())

    with pytest.raises(Rejected, match="Schnorr proof"):
        team_auditor(pair, challenge=lambda response: edited(response, [3, 0], alter)).challenge(count=4)


def test_a_sound_schnorr_proof_with_no_data_behind_it_fails_the_pairing():
    key = curve.encode_g2(curve.G2)
    name = b"a name"
    seed = bytes(32)
    statement = curve.digest("statement", b"", seed, key, bytes(8), name, key)
    nothing = b"\xc0" + bytes(47)
    nothing_in_g2 = b"\xc0" + bytes(95)
    e = curve.scalar("proof", statement, nothing, nothing + nothing_in_g2 * 2)
    proof = nothing * 2 + nothing_in_g2 + e.binary().rjust(32, b"\0") + bytes(96)
    with pytest.raises(Rejected, match="pairing equation"):
        scheme.verify_proof(b"", seed, key, [scheme.Item(0, name, key)], proof)


def test_a_replayed_response_is_rejected(plain):
    heard = []
    auditor = plain.auditor(challenge=lambda response: heard.append(response) or heard[0])
    auditor.challenge(ranks=(0, 1))
    with pytest.raises(Rejected, match="Schnorr proof"):
        auditor.challenge(ranks=(0, 1))


def test_bad_blocks_are_declared_and_cannot_be_passed_off(tmp_path):
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    vault.put("a", data(3 * BLOCK))
    vault.put("b", data(1))
    flip(str(tmp_path), "a", BLOCK + 5)
    (tmp_path / "b").unlink()
    outcome = auditor_of(tmp_path).challenge(count=4)
    assert outcome == ([(b"a", 0), (b"a", 2)], {(b"a", 1): "corrupt", (b"b", 0): "missing"})
    for declared in ((), ((1, "archived"),)):
        silent = auditor_of(tmp_path, challenge=lambda response, said=declared: response._replace(declared=said))
        with pytest.raises(Rejected, match="Schnorr proof"):
            silent.challenge(ranks=(0, 1))


def test_two_writers_share_one_proof(pair):
    assert proves_all(team_auditor(pair), {"ann": BLOCK + 7, "gus": BLOCK + 7})


@pytest.mark.parametrize("at", [0, 40, 100], ids=["key", "endorsement", "signature"])
def test_an_altered_signature_of_a_member_is_rejected(pair, at):
    with pytest.raises(Rejected, match="signature"):
        team_auditor(pair, open=lambda opening: edited(opening, [4, -1, 1, 1], lambda value: flipped(value, at)))


@pytest.mark.parametrize("anonymous", [False, True], ids=["named", "anonymous"])
@pytest.mark.parametrize("options", [[], ["--reread"]], ids=["moved", "reread"])
def test_blocks_are_proved_before_and_after_revocations(tmp_path, monkeypatch, anonymous, options):
    team = Team.found(tmp_path / "vault", tmp_path, "ann", "bob", "cy", anonymous=anonymous)
    sizes = {"ann": BLOCK + 7, "bob": 9}
    for name, size in sizes.items():
        team[name].put(name, data(size, name))
    before = team_auditor(team)
    assert proves_all(before, sizes)
    monkeypatch.setenv("PDPSTORE_HOME", str(team.home("owner")))
    for leaver in sizes:
        assert cli("member", "revoke", team.place, leaver, *options).code == 0
    team["cy"].put("cy", data(3))
    after = team_auditor(team, [before.log.head])
    assert options or after.log.moved
    assert proves_all(after, sizes | {"cy": 3})


def test_an_altered_group_signature_is_rejected(tmp_path):
    team = Team.found(tmp_path / "vault", tmp_path, "ann", anonymous=True)
    team["ann"].put("a", b"x")
    with pytest.raises(Rejected, match="group signature"):
        team_auditor(team, open=lambda opening: edited(opening, [4, -1, 1, 1], flipped))


def test_a_mirror_signs_its_answer(tmp_path):
    pdpstore.init(tmp_path / "one", block_size=BLOCK, sites=[tmp_path / "two"]).put("a", data(9))
    assert proves_all(auditor_of(tmp_path / "one"), {"a": 9})
    forged = auditor_of(tmp_path / "one", challenge=lambda response: edited(response, [6], flipped))
    with pytest.raises(Rejected, match="signature"):
        forged.challenge(count=1)
