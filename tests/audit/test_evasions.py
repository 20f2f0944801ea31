"""Moves, doubts and pending writes do not let known damage slip out of the findings."""

import os
import time
from unittest import mock

import pytest

import pdpstore
from pdpstore.audit import saved_findings
from pdpstore.errors import Unavailable
from pdpstore.log.committer import Committer
from pdpstore.operations import move
from pdpstore.protocol.messages import FollowRequest, Updates
from pdpstore.protocol.sweeps import Sighting, Swept, SweptPart
from pdpstore.prover import log_updates
from pdpstore.records.codec import from_file, to_file
from pdpstore.sites.site_prover import SiteProver
from pdpstore.vault.delete import Deletion
from pdpstore.verifier import open_findings
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, handle_of, statuses

pytestmark = pytest.mark.slow

CONTENT = data(700 * BLOCK)
BAD = 350 * BLOCK


class Lies:
    """What the prover says in place of the truth. None leaves that part honest."""

    sightings = None
    status = None
    hides_commits = False
    hides_commits_before = 0

    def head_for(self, scope):
        return None


@pytest.fixture
def lies():
    return Lies()


@pytest.fixture
def vault(tmp_path):
    made = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    made.put("a", CONTENT)
    return made


@pytest.fixture
def member(vault, tmp_path):
    home = tmp_path / "other"
    return pdpstore.join(vault.add_member(pdpstore.identity(home=home), "other"), home=home)


@pytest.fixture
def audit(vault, lies):
    """Audits through the lying prover, and returns the JSON report."""

    class Liar(SiteProver):
        def exchange(self, route, request):
            if route in ("sweep", "sweep-part") and lies.sightings is not None:
                return to_file(Swept(tuple(lies.sightings), 0, (), 0, 0, 0) if route == "sweep" else SweptPart(None))
            since = from_file(request, FollowRequest, "").since if route == "follow" else None
            if since is not None and (lies.hides_commits or since < lies.hides_commits_before):
                return to_file(Updates((), (), False, (), {}))
            return super().exchange(route, request)

        def opening(self, view, request):
            head = lies.head_for(request.scope)
            return super().opening(view if head is None else self.handle.log.view_at(head), request)

        def review_declared(self, prepared):
            super().review_declared(prepared)
            if lies.status:
                prepared.block_reader.declared.update(dict.fromkeys(prepared.block_reader.declared, lies.status))

    with serving(vault.place, prover=lambda handle, _: Liar(handle)) as url:
        yield lambda *more: cli("audit", vault.place, "--prover", url, "--json", *more).json


def saved(vault):
    handle = handle_of(vault.place)
    return {finding.key: finding.status for finding in saved_findings.open_findings(handle.home, handle.vault)}


def test_following_does_not_take_corruption_that_a_full_audit_met_after_a_move(vault, member):
    flip(vault.place, "a", BAD)
    assert vault.audit(full=True).verdict == "damaged"
    member.move("a", "b")
    os.utime(f"{vault.place}/b", (time.time() - 7200,) * 2)
    assert vault.audit(full=True).verdict == "damaged"
    assert cli("adopt", vault.place, "--follow").code == 1
    assert vault.audit(full=True).verdict == "damaged"


@pytest.mark.parametrize("status", ["unreachable", "archived"])
@pytest.mark.parametrize("sample", [["--full"], ["--blocks", 1]])
def test_moved_damage_does_not_become_a_doubt(vault, member, audit, lies, status, sample):
    flip(vault.place, "a", BAD)
    audit("--full")
    member.move("a", "b")
    lies.sightings = [Sighting(b"b", status)]
    lies.hides_commits = True
    assert audit("--blocks", 1)["verdict"] == "damaged"
    lies.hides_commits = False
    lies.status = status
    assert audit(*sample)["verdict"] == "damaged"
    assert saved(vault)["b"] == "corrupt"


def test_the_summary_finding_stays_while_a_block_is_called_archived(vault, audit, lies, monkeypatch):
    monkeypatch.setattr(open_findings, "MAX_OPEN_DAMAGE", 2)
    lies.sightings = [Sighting(key, "missing") for key in (b"0", b"1", b"2")]
    audit("--blocks", 1)
    flip(vault.place, "a", BAD)
    audit("--full")
    assert "a" not in saved(vault)
    lies.sightings = []
    lies.status = "archived"
    assert audit("--full", "--restart")["verdict"] == "damaged"


def test_a_prefix_is_not_intact_while_the_prover_hides_where_damage_went(vault, member, audit, lies):
    flip(vault.place, "a", BAD)
    audit("--full")
    member.move("a", "keep/a")
    lies.sightings = []
    lies.hides_commits = True
    report = audit("--prefix", "keep/", "--blocks", 1)
    assert report["verdict"] != "intact"
    assert any("may have been moved" in note for note in report["notes"])


def test_a_pending_edit_of_one_bad_block_does_not_excuse_another(vault, member, audit, lies, monkeypatch):
    def refuse_once_stored(committer, *arguments, **options):
        if os.stat(f"{vault.place}/a").st_ino != before:
            raise Unavailable("503")
        return commit(committer, *arguments, **options)

    flip(vault.place, "a", 10 * BLOCK, BAD)
    audit("--full")
    commit = Committer.commit
    before = os.stat(f"{vault.place}/a").st_ino
    with mock.patch.object(Committer, "commit", refuse_once_stored), pytest.raises(Unavailable):
        member.splice("a", 10 * BLOCK, None, data(BLOCK, 9))
    monkeypatch.setattr(log_updates, "_pending_record", lambda handle, _, key: handle.record_files.pending_for(key)[0])
    lies.sightings = []
    lies.status = "contested"
    assert audit("--blocks", 1)["verdict"] == "damaged"


def test_a_resumed_walk_does_not_count_blocks_that_a_dropped_write_excused(vault, member, audit, lies, tmp_path):
    vault.put("z", data(3000 * BLOCK, 1))
    os.link(f"{vault.place}/a", tmp_path / "old")
    with mock.patch.object(Committer, "commit", side_effect=Unavailable("503")), pytest.raises(Unavailable):
        member.put("a", data(BLOCK, 2))
    lies.sightings = []
    audit("--full", "--max-bytes", 1500 * BLOCK)
    os.replace(tmp_path / "old", f"{vault.place}/a")
    report = audit("--full")
    assert (report["verdict"], report["coverage"]["covered_since"]) == ("inconclusive", None)


@pytest.mark.parametrize("when", ["before", "after the announcement"])
def test_moving_a_lost_object_does_not_sign_it_away(vault, when, monkeypatch):
    def announce_then_lose(*arguments, **options):
        deletion = Deletion(*arguments, **options)
        os.remove(f"{vault.place}/a")
        return deletion

    if when == "before":
        os.remove(f"{vault.place}/a")
    else:
        monkeypatch.setattr(move, "Deletion", announce_then_lose)
    assert cli("mv", f"{vault.place}/a", f"{vault.place}/b").code != 0
    assert statuses(vault.audit()) == {"a": "missing"}


def test_a_key_that_was_absent_at_an_older_head_is_checked_again(vault, member, audit, lies, tmp_path):
    flip(vault.place, "a", BAD)
    audit("--full")
    member.move("a", "b")
    between = handle_of(vault.place, tmp_path / "other").log.view().number
    member.move("b", "a")
    os.link(f"{vault.place}/a", f"{vault.place}/b")
    lies.sightings = []
    lies.head_for = lambda scope: None if scope.keys == (b"b",) else between
    assert audit("--blocks", 1)["verdict"] != "intact"
    os.remove(f"{vault.place}/b")
    assert statuses(vault.audit(blocks=1)) == {"a": "corrupt"}


def test_an_unfinished_move_takes_its_finding_along(vault, member):
    flip(vault.place, "a", BAD)
    vault.audit(full=True)
    with mock.patch.object(Deletion, "finish", side_effect=Unavailable("503")), pytest.raises(Unavailable):
        member.move("a", "keep/b")
    assert statuses(vault.audit(blocks=1)) == {"a": "corrupt", "keep/b": "corrupt"}
    with mock.patch("time.time", return_value=time.time() + 3600):  # the announcement has run out
        member.sync()
        assert statuses(vault.audit(blocks=1)) == {"keep/b": "corrupt"}


def test_refusing_the_commits_before_a_finding_does_not_end_its_trail(vault, member, audit, lies, tmp_path):
    flip(vault.place, "a", BAD)
    copied = handle_of(vault.place, tmp_path / "other").log.view().number + 2
    member.move("a", "b")
    os.link(f"{vault.place}/b", f"{vault.place}/a")
    lies.sightings = []
    lies.status = "corrupt"
    lies.hides_commits = True
    lies.head_for = lambda scope: copied
    assert audit("--prefix", "a", "--full")["verdict"] == "damaged"
    os.remove(f"{vault.place}/a")
    lies.hides_commits = False
    lies.hides_commits_before = copied
    lies.head_for = lambda scope: copied + 1
    assert audit("--blocks", 1)["verdict"] == "damaged"


@pytest.mark.parametrize("status", ["missing", "unreachable"])
def test_a_finding_follows_an_adopted_move_whatever_the_prover_called_it(vault, member, audit, lies, tmp_path, status):
    flip(vault.place, "a", BAD)
    lies.status = status
    audit("--full")
    os.rename(f"{vault.place}/a", f"{vault.place}/b")
    member.adopt(follow=True)
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}
