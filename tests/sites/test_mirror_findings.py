"""Open findings on a vault with mirrors: each is one site's, and only that site can close it."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.sites.site_prover import SiteProver
from tests.harness.audits import still_open
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, statuses

pytestmark = pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")


@pytest.fixture
def sites(tmp_path):
    places = [str(tmp_path / name) for name in ("first", "second")]
    pdpstore.init(places[0], block_size=BLOCK, sites=places[1:]).put("a", data(20 * BLOCK))
    return places


@pytest.fixture
def granted(sites, tmp_path):
    """The provers' URLs, and an audit at some of them: its exit code, what it found where, and its notes."""
    grant = tmp_path / "grant"
    assert cli("grant", sites[0], pdpstore.identity(), "--out", grant).code == 0

    def audit(urls, *more):
        ran = cli("audit", "--grant", grant, *(word for url in urls for word in ("--prover", url)), "--json", *more)
        return ran.code, [(f["site"], f["key"], f["status"]) for f in ran.json["findings"]], ran.json["notes"]

    with ExitStack() as stack:
        yield [stack.enter_context(serving(site)) for site in sites], audit


def test_under_a_grant_only_the_damaged_mirror_closes_its_finding(sites, granted, dead_endpoint):
    urls, audit = granted
    flip(sites[1], "a", 7 * BLOCK)
    damage = (sites[1], "a", "corrupt")
    assert audit(urls) == (1, [damage], [])
    note = f"Only the mirror at {sites[0]} was audited. At the others, 1 of the vault's findings are still open."
    assert audit(urls[:1]) == (0, [], [note])
    code, found, notes = audit([urls[0], dead_endpoint], "--timeout", "1s")
    assert (code, found, notes) == (1, [(dead_endpoint, "", "unreachable"), damage], [f"Not audited: {sites[1]}."])
    assert audit(urls, "--blocks", 1)[:2] == (1, [damage])
    flip(sites[1], "a", 7 * BLOCK)
    assert audit(urls, "--blocks", 1) == (0, [], [])


def test_a_mirror_that_has_lost_its_records_goes_by_its_prover(sites, granted):
    urls, audit = granted
    records = Path(sites[1], ".pdpstore")
    os.rename(records, away := records.parent.with_name("away"))
    assert audit(urls)[:2] == (1, [(urls[1], "", "records-damaged")])
    os.rename(away, records)
    assert (audit(urls), still_open(sites[0])) == ((0, [], []), {})


def test_two_provers_of_one_mirror_do_not_pass_for_two_mirrors(sites, granted):
    urls, audit = granted
    flip(sites[0], "a")
    with serving(sites[0]) as twin:
        code, found, notes = audit([urls[0], twin])
    assert (code, found, notes[1:]) == (1, [(sites[0], "a", "corrupt")], [f"Not audited: {sites[1]}."])
    assert "same mirror" in notes[0]


def test_a_site_that_leaves_takes_its_findings_along(sites):
    vault = pdpstore.open(sites[0])
    flip(sites[1], "a")
    assert statuses(vault.audit()) == {"a": "corrupt"}
    vault.remove_site(sites[1], force=True)
    assert (vault.audit().verdict, still_open(sites[0])) == ("intact", {})


def test_a_loss_of_every_site_closes_once_they_are_back(sites):
    for site in sites:
        os.rename(Path(site, ".pdpstore"), site + "-away")
    assert cli("audit", sites[0]).code == 1
    for site in sites:
        os.rename(site + "-away", Path(site, ".pdpstore"))
    assert (cli("audit", sites[0]).code, still_open(sites[0])) == (0, {})


def test_a_finding_from_before_there_were_mirrors_is_still_looked_at(local, folder, tmp_path):
    local.put("a", data(BLOCK))
    flip(folder, "a")
    assert statuses(local.audit()) == {"a": "corrupt"}
    flip(folder, "a")
    local.add_site(tmp_path / "mirror")
    assert (pdpstore.open(folder).audit().verdict, still_open(folder)) == ("intact", {})


def test_a_mirror_cannot_put_the_blame_on_another(sites, granted, monkeypatch):
    urls, audit = granted
    flip(sites[1], "a", 7 * BLOCK)
    audit(urls)
    with monkeypatch.context() as patch:
        honest = SiteProver.respond
        patch.setattr(SiteProver, "respond", lambda *call: structs.replace(honest(*call), blame=((2, 1),)))
        flip(sites[0], "a", 2 * BLOCK)
        assert audit(urls[:1])[:2] == (1, [(sites[0], "a", "corrupt")])
    flip(sites[0], "a", 2 * BLOCK)
    assert audit(urls, "--blocks", 1)[:2] == (1, [(sites[1], "a", "corrupt")])
