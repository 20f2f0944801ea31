import itertools
import random
import shutil

import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.protocol.messages import WHOLE, Challenge
from pdpstore.records import paths
from pdpstore.records.stripes import SHARD_HEADER, Stripes, rows_in, shard_header
from pdpstore.sites.joint_proof import Agreed, LocalPeer, Part
from pdpstore.sites.leader import sites_of
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.site_prover import SiteProver
from tests.harness.audits import new_audit
from tests.harness.endpoints import serving
from tests.harness.sites import CONTENTS, Sites, blamed
from tests.harness.support import BLOCK, cli, data, flip, handle_of, host, snapshot, stored

pytestmark = pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")


def flip_shard(sites, number, offset=SHARD_HEADER):
    flip(sites.places[number], str(sites.shards(number)[0].relative_to(sites.places[number])), offset)


def test_no_site_holds_the_object_and_one_proof_covers_parity_too(spread):
    assert spread.read_all() == CONTENTS
    assert all(key.startswith(".pdpstore/") for place in spread.places for key in snapshot(place))
    held = sum(path.stat().st_size - SHARD_HEADER for number in range(3) for path in spread.shards(number))
    assert held == (14 * BLOCK + 17) + 3 * BLOCK + 2
    report = spread.vault.verify()
    assert (report.blocks_checked, report.proof_bytes, report.bytes) == (
        15 + 3 + 2,
        320,
        sum(map(len, CONTENTS.values())),
    )


@pytest.mark.parametrize(("count", "layout"), [(2, "2+0"), (2, "1+1"), (5, "3+2"), (4, "2+1")])
def test_any_parity_sites_can_be_lost_and_no_more(tmp_path, outage, count, layout, monkeypatch):
    pytest.importorskip("pyeclib")
    monkeypatch.setattr("pdpstore.records.stripes._SEGMENT_BYTES", 6 * BLOCK)
    sites = Sites(tmp_path, count, layout)
    parity = int(layout[-1])
    assert sites.vault.verify().proof_bytes == 320
    for lost in itertools.combinations(sites.places, parity):
        outage.update(lost)
        assert sites.read_all() == CONTENTS
        assert sites.reopened().get("large", BLOCK + 1, 8 * BLOCK - 1) == CONTENTS["large"][BLOCK + 1 : 8 * BLOCK - 1]
        outage.clear()
    outage.update(sites.places[1:])
    if count - 1 > parity:
        with pytest.raises(pdpstore.Unavailable, match="more has failed than the parity covers"):
            sites.reopened().get("large")


@pytest.mark.parametrize("site", range(3))
@pytest.mark.parametrize("offset", [10, SHARD_HEADER + BLOCK], ids=["header", "block"])
def test_a_flipped_bit_is_blamed_read_around_and_repaired(spread, site, offset):
    before = snapshot(spread.places[site])
    flip_shard(spread, site, offset)
    assert blamed(spread.vault.audit()) == {(spread.places[site], "large", "corrupt")}
    assert spread.read_all() == CONTENTS
    assert spread.vault.repair().report.verdict == "intact"
    assert {key: value for key, value in snapshot(spread.places[site]).items() if key in before} == before


@pytest.mark.parametrize("site", range(3))
def test_a_whole_site_is_lost_and_comes_back(spread, site):
    shards = [path.read_bytes() for path in spread.shards(site)]
    spread.wipe(site)
    assert blamed(spread.reopened().audit()) == {(spread.places[site], "", "records-damaged")}
    assert spread.read_all() == CONTENTS
    assert spread.reopened().repair().report.verdict == "intact"
    assert sorted(path.read_bytes() for path in spread.shards(site)) == sorted(shards)


def test_a_site_that_is_down_is_unreachable_and_the_others_are_still_audited(spread, outage):
    flip_shard(spread, 1)
    outage.add(spread.places[2])
    report = spread.vault.audit()
    assert blamed(report) == {(spread.places[2], "", "unreachable"), (spread.places[1], "large", "corrupt")}
    assert 0 < report.blocks_checked < report.blocks


def test_a_write_while_a_site_is_down_fails_whole(spread, outage):
    outage.add(spread.places[2])
    with pytest.raises(pdpstore.Unavailable, match="nothing was written"):
        spread.vault.put("large", b"new")
    outage.clear()
    assert spread.read_all() == CONTENTS
    spread.vault.verify()


def test_more_loss_than_parity_is_an_error_until_a_copy_is_given(spread, tmp_path):
    for site in (0, 1):
        spread.shards(site)[0].unlink()
    with pytest.raises(pdpstore.IntegrityError, match="parity covers"):
        spread.vault.get("large")
    ran = cli("repair", spread.places[0], "--json")
    assert (ran.code, {lost["key"] for lost in ran.json["unmended"]}) == (1, {"large"})
    (tmp_path / "copy").write_bytes(CONTENTS["large"])
    assert cli("repair", spread.places[0], "--from", tmp_path / "copy").code == 0
    assert spread.read_all() == CONTENTS


def test_a_site_is_replaced(spread, tmp_path):
    spread.wipe(2)
    assert cli("site", "add", spread.places[0], tmp_path / "fourth").code == 2
    assert cli("site", "add", spread.places[0], tmp_path / "heir", "--replacing", spread.places[2]).code == 0
    spread.wipe(1)
    assert spread.read_all() == CONTENTS


def test_a_full_audit_is_not_resumed_after_a_site_is_replaced(spread, tmp_path):
    assert spread.vault.audit(full=True, max_bytes=8 * BLOCK).coverage.blocks_left
    assert cli("site", "add", spread.places[0], tmp_path / "heir", "--replacing", spread.places[2]).code == 0
    report = pdpstore.open(spread.places[0]).audit(full=True)
    assert (report.verdict, [note for note in report.notes if "resumed" in note]) == ("intact", [])


def test_edits_keep_their_stripes_whole_and_audited(spread):
    rng = random.Random(3)
    model = bytearray(CONTENTS["large"])
    for step in range(8):
        at = rng.randrange(len(model))
        new = data(rng.randrange(1, 2 * BLOCK), step)
        if step % 2:
            spread.vault.insert("large", at, new)
            model[at:at] = new
        else:
            spread.vault.remove("large", at, min(len(new), len(model) - at))
            del model[at : at + len(new)]
    spread.vault.delete("tiny")
    spread.vault.verify()
    spread.wipe(1)
    assert spread.reopened().get("large") == model
    assert spread.reopened().repair().report.verdict == "intact"
    spread.wipe(2)
    assert spread.reopened().get("large") == model


def provers(sites):
    handle = handle_of(sites.places[0])
    return [SiteProver(site.handle) for site in sites_of(handle, handle.log.view().roster)]


def challenge_for(sites, **asked):
    handle = handle_of(sites.places[0])
    head = handle.log.view().state.pin
    return Challenge(handle.vault, head.number, head.hash, WHOLE, bytes(32), **asked)


def transcript(parts):
    """Each site's three answers, as an organizer sees them. Totals are only ever hashed, so any will do."""
    agreed = Agreed(tuple(part.joined.nonce for part in parts), ())
    firsts = [part.first(agreed) for part in parts]
    seconds = [part.second(firsts[0]) for part in parts]
    return list(zip(firsts, seconds, [part.third(seconds[0]) for part in parts], strict=True))


def test_a_holding_site_and_an_empty_one_answer_alike_and_never_twice_the_same(spread):
    challenge = challenge_for(spread, ranks=(0,))
    seen = []
    for _ in range(2):
        parts = [Part(prover, challenge) for prover in provers(spread)]
        assert sorted(len(part.prepared.undeclared()) for part in parts) == [0, 0, 1]
        assert {part.joined.declared for part in parts} == {()}
        answers = transcript(parts)
        assert {tuple(len(message) for (message,) in answer) for answer in answers} == {(48, 240, 96)}
        seen += [message for answer in answers for (message,) in answer]
    assert len(set(seen)) == len(seen)


def test_no_sites_share_verifies_alone_for_any_guess_at_what_it_holds(spread, monkeypatch):
    """The organizer's best test of placement is a share's own equation. It passes once the masks are taken away."""
    from pdpstore.protocol import sampled_blocks
    from pdpstore.scheme import curve, verify

    challenge = challenge_for(spread, ranks=(0,))

    def guesses_that_fit():
        parts = [Part(prover, challenge) for prover in provers(spread)]
        statement = sampled_blocks.statement_for(parts[0].prepared.view.state, challenge, (), parts[0].prepared.targets)
        fitting = 0
        for (first,), (second,), _ in transcript(parts):
            points = [curve.parse_g1(first, "σ"), curve.parse_g1(second[:48], "ψ")]
            for labels in ([], [0]):
                try:
                    verify.check(
                        verify.Equation.of(
                            statement,
                            statement.weighted_names(labels, [1]),
                            [1],
                            points,
                            curve.parse_g2(second[48:144], "D"),
                        )
                    )
                    fitting += 1
                except curve.Invalid:
                    pass
        return fitting

    assert guesses_that_fit() == 0
    monkeypatch.setattr("pdpstore.sites.joint_proof.zero_sum_masks", lambda own, keys, context, count: [0] * count)
    assert guesses_that_fit() == 3


def test_a_site_refuses_rounds_that_would_unmask_it(spread):
    challenge = challenge_for(spread, count=5)
    nonces = tuple(Part(prover, challenge).joined.nonce for prover in provers(spread))
    with pytest.raises(pdpstore.UsageError, match="fresh nonce"):
        Part(provers(spread)[1], challenge).first(Agreed(nonces, ()))
    alone = Part(provers(spread)[0], challenge)
    with pytest.raises(pdpstore.UsageError, match="every site"):
        alone.first(Agreed((alone.joined.nonce,), ()))
    parts = [Part(prover, challenge) for prover in provers(spread)]
    _, second, _ = transcript(parts)[0]
    with pytest.raises(pdpstore.UsageError, match="once each"):
        parts[0].third(second)


def third_party(spread, peers):
    handle = handle_of(spread.places[0])
    return new_audit(
        "vault", Organizer(handle, peers, for_owner=False), handle.key.owner, handle.home, AuditOptions()
    ).run()


def test_a_third_party_learns_of_damage_but_not_where(spread):
    flip_shard(spread, 2)
    assert blamed(third_party(spread, [LocalPeer(prover) for prover in provers(spread)[1:]])) == {
        (None, "large", "corrupt")
    }
    with pytest.raises(pdpstore.Unavailable, match="only the owner"):
        Organizer(handle_of(spread.places[0]), [], False).answer(challenge_for(spread, count=1, alone=True))
    assert third_party(spread, []).verdict == "inconclusive"


def test_a_site_that_hides_its_loss_fails_the_proof_and_is_named_by_the_owner(spread, monkeypatch):
    from pdpstore.sites import shard_reader

    honest = shard_reader.rows_in
    monkeypatch.setattr(shard_reader.ShardReader, "_require_readable", lambda *_: None)
    monkeypatch.setattr(
        shard_reader, "rows_in", lambda header, salt, site: [] if site == 1 else honest(header, salt, site)
    )
    assert third_party(spread, [LocalPeer(prover) for prover in provers(spread)[1:]]).verdict == "damaged"
    report = spread.vault.audit()
    assert {(finding.site, finding.status) for finding in report.findings} == {(spread.places[1], "missing")}


def test_a_loss_is_listed_once(spread):
    spread.wipe(1)
    spread.wipe(2)
    lost = [(mend.key, mend.site) for mend in spread.vault.repair().objects if mend.lost]
    assert len(lost) == len(set(lost)) > 0


def test_a_read_through_parity_warns(spread):
    spread.vault.put("wide", data(80 * BLOCK))
    spread.shards(1)[0].unlink()
    with pytest.warns(pdpstore.StoreWarning, match="read through parity"):
        assert spread.vault.get("wide") == data(80 * BLOCK)


def test_a_site_that_holds_only_parity_takes_part_in_the_proof(tmp_path):
    vault = pdpstore.init(tmp_path / "first", sites=[tmp_path / "second"], spread="1+1", block_size=BLOCK)
    vault.put("one block", b"at one site, and its parity at the other")
    assert vault.verify().blocks_checked == 2


def test_accepting_a_restored_backup_succeeds_and_points_to_repair(tmp_path):
    one = tmp_path / "live/one"
    vault = pdpstore.init(one, block_size=BLOCK, sites=[tmp_path / "live/two"], spread="2+0")
    vault.put("kept", data(BLOCK))
    shutil.copytree(tmp_path / "live", tmp_path / "backup")
    vault.put("lost", data(BLOCK))
    shutil.rmtree(tmp_path / "live")
    (tmp_path / "backup").rename(tmp_path / "live")
    accepted = cli("accept", one)
    assert (accepted.code, "pdpstore repair --full" in accepted.out) == (0, True)
    assert cli("audit", one).code == 0


def test_the_sweep_finds_a_shard_that_is_cut_short_and_repair_restores_it(spread):
    shard = spread.shards(1)[0]
    whole = shard.read_bytes()
    shard.write_bytes(whole[: SHARD_HEADER + 4 * BLOCK - 1])
    report = spread.vault.audit(blocks=1)
    assert [(finding.key, finding.site) for finding in report.findings] == [("large", spread.places[1])]
    spread.vault.repair()
    assert shard.read_bytes() == whole
    assert spread.vault.audit().verdict == "intact"


@pytest.mark.parametrize("is_direct", [True, False])
@pytest.mark.parametrize("extra", ["a row that does not exist", "a row of another site"])
def test_a_site_cannot_prove_from_a_shard_that_readers_cannot_use(tmp_path, is_direct, extra):
    places = [str(tmp_path / name) for name in ("one", "two")]
    pdpstore.init(places[0], sites=places[1:], spread="2+0", block_size=BLOCK).put("a", data(8 * BLOCK))
    handle = handle_of(places[0])
    view = handle.log.view()
    (extent,) = view.get(b"a").entry.extents
    stripes = Stripes.under(view.roster, extent)
    others, own = stripes.placed(handle.key.placement)
    rows = [*own, 8 if extra == "a row that does not exist" else others[0]]
    blocks = (data(8 * BLOCK)[row * BLOCK :][:BLOCK].ljust(BLOCK) for row in stripes.offsets(sorted(rows)))
    host(places[1]).write(paths.shard(stripes.segment), shard_header(extent.salt, 1, rows) + b"".join(blocks))
    if is_direct:
        assert blamed(pdpstore.open(places[0]).audit()) == {(places[1], "a", "corrupt")}
    else:
        with serving(places[1]) as url:
            assert cli("audit", places[0], "--site", places[1], "--prover", url).code == 1


@pytest.mark.parametrize("options", [{}, {"full": True}])
def test_sites_that_swap_their_shards_fail_a_direct_audit(tmp_path, options):
    places = [str(tmp_path / name) for name in ("one", "two")]
    pdpstore.init(places[0], sites=places[1:], spread="2+0", block_size=BLOCK).put("a", data(8 * BLOCK))
    (extent,) = handle_of(places[0]).log.view().get(b"a").entry.extents
    path = paths.shard(extent.run.segment)
    shards = [stored(place, path) for place in places]
    for site, other in [(0, 1), (1, 0)]:
        rows = rows_in(shards[other][:SHARD_HEADER], extent.salt, other)
        host(places[site]).write(path, shard_header(extent.salt, site, rows) + shards[other][SHARD_HEADER:])
    assert pdpstore.open(places[0]).audit(**options).verdict == "damaged"
