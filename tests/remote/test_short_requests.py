"""Sweeps in parts, proxies that buffer, the recorded prover, and the traces that third-party access leaves."""

import logging

import pytest

import pdpstore
from pdpstore.audit.auditor import Auditor
from pdpstore.errors import Unavailable
from pdpstore.protocol.messages import WHOLE
from pdpstore.protocol.sweeps import SweepRequest, Swept, SweptPart
from pdpstore.prover import log_updates, sweep_parts
from pdpstore.prover.prover import Prover
from pdpstore.records import paths
from pdpstore.records.codec import from_file, to_file
from pdpstore.records.pins import NoPins
from pdpstore.remote import sweeping
from pdpstore.server import served_vaults
from pdpstore.sites.site_prover import SiteProver
from pdpstore.vault.connection import Connection
from tests.harness.adoption import planted
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, handle_of, host

KEYS = ["-early", ".hidden", *(f"{folder}/{number}" for folder in ("a", "a b", "é") for number in range(7))]


@pytest.mark.parametrize("size", [1, 4, 1000])
def test_a_sweep_in_parts_finds_what_a_whole_one_does(place, monkeypatch, size):
    vault = planted(place, dict.fromkeys(KEYS, b"x") | {"large": data(2 * BLOCK)})
    vault.adopt()
    store = host(place)
    for key in KEYS[::3]:
        store.delete(key)
        store.write(key + "-untracked", b"x")
    store.delete(next(store.list(paths.TABLES)).key)
    monkeypatch.setattr(sweep_parts, "PART_OBJECTS", size)
    handle = handle_of(place)
    request = to_file(SweepRequest(handle.vault, WHOLE))
    parts = []

    def ask(part):
        parts.append(part)
        return Prover(handle).exchange("sweep-part", part)

    joined = from_file(sweeping.in_parts(request, ask), Swept, "")
    whole = from_file(Prover(handle).exchange("sweep", request), Swept, "")
    assert (set(joined.sightings), joined.untracked) == (set(whole.sightings), 8)
    assert (len(whole.sightings), len(parts)) == (9, -(-32 // size))


def test_a_cursor_that_does_not_advance_ends_the_sweep():
    reply = to_file(SweptPart(Swept((), 0, (), 0, 0, 0), b"stuck"))
    with pytest.raises(Unavailable, match="did not come to an end"):
        sweeping.in_parts(to_file(SweepRequest(bytes(32), WHOLE)), lambda _: reply)


def test_grants_are_listed_and_audits_logged(tmp_path, caplog):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    vault.put("secret-name", b"x")
    identity = pdpstore.identity(home=tmp_path / "auditor")
    caplog.set_level(logging.INFO, "pdpstore.server.access")
    with serving(vault.place) as url:
        cli("prover", vault.place, url)
        grant = vault.grant(identity)
        assert pdpstore.audit_grants([grant], home=tmp_path / "auditor")[0].verdict == "intact"
        assert cli("audit", vault.place).code == cli("audit", vault.place, "--local").code == 0
        vault.withdraw_grants(identity)
        assert pdpstore.audit_grants([grant], home=tmp_path / "auditor")[0].verdict == "inconclusive"
    vault.grant(identity)
    vault.grant(None, expires=-1)
    listed = cli("grant", vault.place, "--list", "--json").json["grants"]
    assert [one["state"] for one in listed] == ["withdrawn", "active", "expired"]
    assert [line.partition(":")[0] for line in caplog.messages] == ["audit served", "audit served", "audit refused"]
    assert "secret-name" not in caplog.text


def test_a_mirror_is_swept_in_parts_that_name_its_site(tmp_path, monkeypatch):
    vault = pdpstore.init(tmp_path / "one", block_size=BLOCK, sites=[tmp_path / "two"])
    for key in "abcde":
        vault.put(key, b"x")
    (tmp_path / "two/d").unlink()
    monkeypatch.setattr(sweep_parts, "PART_OBJECTS", 2)
    mirror = served_vaults.open_vault(tmp_path / "two", Connection())
    parts = []

    def ask(part):
        parts.append(part)
        return SiteProver(mirror).exchange("sweep-part", part)

    joined = from_file(sweeping.in_parts(to_file(SweepRequest(mirror.vault, WHOLE)), ask), Swept, "")
    assert ([(one.key, one.status, one.site) for one in joined.sightings], len(parts)) == ([(b"d", "missing", 1)], 3)


def test_a_long_run_of_commits_is_followed_in_several_replies(tmp_path, monkeypatch):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    handle = handle_of(vault.place)
    auditor = Auditor(Prover(handle), handle.key.owner, NoPins())
    auditor.open()
    for key in "abcde":
        vault.put(key, b"x")
    monkeypatch.setattr(log_updates, "_FOLLOW_BYTES", 1)
    auditor.follow()
    assert (auditor.following.state.pin, auditor.tally.exchanges) == (handle.log.view().state.pin, 6)
