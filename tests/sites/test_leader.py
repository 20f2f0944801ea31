"""The site that orders the log is lost, replaced, restored from a backup, or comes back."""

import shutil
import threading
from pathlib import Path

import pytest

import pdpstore
from pdpstore.errors import RolledBack
from pdpstore.records import paths
from pdpstore.vault.recover import RECOVER_PENDING
from tests.harness.sites import CONTENTS, blamed, dies_before_its_commit, member_of, objects
from tests.harness.support import BLOCK, cli, data, flip, restore, snapshot, stored

pytestmark = pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")


def test_a_lost_leader_is_restored_from_the_site_with_the_newest_log(mirror, outage, tmp_path):
    ann = member_of(mirror.vault, tmp_path / "ann")
    outage.add(mirror.places[1])
    ann.put("hers", b"acknowledged")
    outage.clear()
    mirror.wipe(0)
    assert mirror.reopened().get("hers") == b"acknowledged"
    assert mirror.reopened().repair().report.verdict == "intact"
    assert [objects(place) for place in mirror.places] == [CONTENTS | {"hers": b"acknowledged"}] * 3


def test_a_member_finds_the_new_leader_past_a_follower(mirror, outage, tmp_path):
    member_of(mirror.vault, tmp_path / "ann").put("first", b"1")
    outage.add(mirror.places[0])
    mirror.reopened().lead_from(mirror.places[2])
    pdpstore.open(mirror.places[0], home=tmp_path / "ann").put("second", b"2")
    assert stored(mirror.places[2], "second") == b"2"


def test_a_leader_that_was_replaced_while_down_takes_no_write(pair, outage, tmp_path):
    member_of(pair.vault, tmp_path / "ann").put("first", b"1")
    outage.add(pair.places[0])
    pair.reopened().lead_from(pair.places[1])
    outage.clear()
    before = snapshot(pair.places[0])
    with pytest.raises(pdpstore.Unavailable, match="site1 now orders the log"):
        pdpstore.open(pair.places[0], home=tmp_path / "ann").put("second", b"2")
    assert snapshot(pair.places[0]) == before
    pdpstore.open(pair.places[0], home=tmp_path / "ann").put("second", b"2")
    assert pair.reopened().verify().objects == len(CONTENTS) + 2


def test_a_leader_from_a_backup_takes_no_write_until_it_is_repaired(pair, tmp_path):
    ann = member_of(pair.vault, tmp_path / "ann")
    backup = snapshot(pair.places[0])
    ann.put("tiny", b"y")
    restore(pair.places[0], backup)
    with pytest.raises(RolledBack, match="has lost commits"):
        pair.reopened().put("fork", b"1")
    assert pair.reopened().repair().report.verdict == "intact"
    assert objects(pair.places[0]) == CONTENTS | {"tiny": b"y"}


def test_repair_destroys_no_write_that_only_the_old_leader_has(pair, outage, tmp_path):
    ann = member_of(pair.vault, tmp_path / "ann")
    outage.add(pair.places[1])
    for content in (b"y", b"z"):
        ann.put("tiny", content)
    outage.symmetric_difference_update(pair.places)
    pair.reopened().lead_from(pair.places[1])
    outage.clear()
    before = snapshot(pair.places[0])
    ran = cli("repair", pair.places[1])
    assert (ran.code, snapshot(pair.places[0])) == (1, before)
    shutil.rmtree(Path(pair.places[0], paths.LOG))
    assert pair.reopened().repair().report.verdict == "intact"
    assert objects(pair.places[0]) == CONTENTS


def test_a_write_that_died_at_the_old_leader_does_not_pass_for_pending(pair):
    dies_before_its_commit(pair.places[0], "large", data(2 * BLOCK))
    handle = pair.vault._handle
    assert not handle.once.first_time(RECOVER_PENDING)  # or it would roll the write forward
    pair.vault.lead_from(pair.places[1])
    assert blamed(pair.vault.audit()) == {(pair.places[0], "large", "contested")}
    assert pair.vault.repair().report.verdict == "intact"
    assert objects(pair.places[0]) == CONTENTS


def test_a_mirror_is_repaired_while_the_leader_is_down(mirror, outage):
    flip(mirror.places[1], "large", 0)
    flip(mirror.places[2], "large", BLOCK)
    outage.add(mirror.places[0])
    assert blamed(mirror.reopened().repair().report) == {(mirror.places[0], "", "unreachable")}
    assert objects(mirror.places[1]) == objects(mirror.places[2]) == CONTENTS


def test_the_new_leader_knows_what_gc_has_condemned(pair, outage):
    from pdpstore.log.proposals import Proposal

    for key in ("a", "b"):
        pair.vault.put(key, b"1")
        pair.vault._handle.commit(Proposal(lambda _: (), checkpoint=True))
    assert pair.vault.gc().condemned.files
    outage.add(pair.places[0])
    pair.vault.lead_from(pair.places[1])
    pair.vault.put("after", data(2 * BLOCK))
    pair.vault.verify(sites=pair.places[1:])


def finishes(work):
    """A deadlock fails the test, and does not hang it."""
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(120)
    return not thread.is_alive()


def test_paying_a_debt_meets_a_dead_writers_object(mirror, outage):
    outage.update(mirror.places[1:])
    mirror.vault.put("tiny", b"owed")
    dies_before_its_commit(mirror.places[0], "tiny", b"pending")
    outage.clear()
    assert finishes(lambda: mirror.vault.put("other", b"1"))
    assert [stored(place, "tiny") for place in mirror.places] == [b"pending"] * 3


@pytest.mark.slow
def test_an_edit_of_an_object_that_is_damaged_at_the_leader_is_repaired_from_the_older_copy(mirror):
    flip(mirror.places[0], "large", 0)
    assert finishes(lambda: mirror.vault.append("large", b"more"))
    assert mirror.vault.repair().report.verdict == "intact"
    assert [stored(place, "large") for place in mirror.places] == [CONTENTS["large"] + b"more"] * 3


def test_a_debt_is_paid_where_a_file_has_made_way_for_a_folder(pair, outage, monkeypatch):
    from pdpstore.sites import replicate
    from pdpstore_adapters.folder.store import FolderStore

    monkeypatch.setattr(replicate, "_WIDTH", 1)
    with monkeypatch.context() as patch:
        patch.setattr(FolderStore, "check_key", lambda store, key: None)
        outage.add(pair.places[1])
        pair.vault.delete("tiny")
        pair.vault.put("tiny/inner", b"1")
    outage.clear()
    pair.vault.sync()
    assert objects(pair.places[1]) == objects(pair.places[0])


def test_a_move_of_the_lead_that_was_cut_short_is_finished_by_the_same_command(pair, monkeypatch):
    from pdpstore.sites import replicate

    ship = replicate.ship
    calls = []

    def second_fails(*arguments):
        if calls:
            raise pdpstore.Unavailable("the heir does not answer")
        calls.append(ship(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(replicate, "ship", second_fails)
        assert cli("site", "lead", *pair.places).code == 3
    assert cli("site", "lead", *pair.places).code == 0
    pair.reopened().put("after", b"1")
