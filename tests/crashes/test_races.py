"""Single interleavings, each of which needs a rule of its own."""

import pytest

from pdpstore.edit.lease import IN_FLIGHT_SECONDS, LEASE_SECONDS
from pdpstore.errors import Contested, Unavailable
from pdpstore.gc.collect import gc
from pdpstore.records import paths
from tests.crashes.processes import Fate
from tests.crashes.world import DAYS, Operation, world_of
from tests.harness.support import BLOCK

HOUR = 3600
LARGE = 3 * BLOCK + 100

pytestmark = pytest.mark.usefixtures("simulation")


def run_past(world, machine, operation, request):
    """Start an operation, and freeze it once it has made a request that begins so."""
    process = world.running.get(machine) or world.start(machine, operation)
    while True:
        assert not process.done, process.error
        world.run(machine, 1)
        if world.network.trace[-1].startswith(f"{process.name}: {request}"):
            return process


def asleep_after_its_change(world, machine, operation):
    """The store has acted, and the reply has yet to be read."""
    process = world.start(machine, operation)
    while not operation.effects:
        world.run(machine, 0, Fate.SLOW_REPLY)
    return process


def dies_after_its_change(world, machine, operation):
    asleep_after_its_change(world, machine, operation).kill()
    world.run(machine)


@pytest.mark.parametrize("kind", ["bucket", "no-metadata"])
@pytest.mark.parametrize("sleeper", ["put", "delete"])
def test_a_writer_that_wakes_late_does_not_outdate_a_dead_writers_newer_object(kind, sleeper):
    with world_of(kind) as world:
        world.do(0, Operation("put"))
        world.do(1, Operation("put", "b"))
        asleep_after_its_change(world, 0, Operation(sleeper))
        dies_after_its_change(world, 1, Operation("put"))
        world.wait(HOUR)
        world.run(0)
        world.inspect()
        world.settle()


def test_a_write_is_not_acknowledged_as_superseded_until_its_winner_is_in_the_log():
    with world_of("bucket") as world:
        world.do(0, Operation("put"))
        asleep_after_its_change(world, 0, Operation("put"))
        dies_after_its_change(world, 1, Operation("put"))
        world.wait(HOUR)
        world.run(0)
        assert world.verdict_after("rolled back", "a") == "damaged"


def test_an_intent_outlives_a_write_that_lands_while_sync_looks():
    with world_of("no-metadata") as world:
        world.do(0, Operation("put"))
        run_past(world, 0, Operation("put", size=200), "write pending")
        run_past(world, 1, Operation("sync"), "stat a")
        world.run(0, 0, Fate.CRASH_AFTER)
        world.wait(HOUR)
        world.run(1)
        world.inspect()
        world.settle()


def test_deleting_a_version_brings_back_one_that_had_lost_a_race():
    with world_of("versioned") as world:
        asleep_after_its_change(world, 0, loser := Operation("put", size=BLOCK + 100))
        world.do(1, Operation("put"))
        world.run(0)
        world.settle()
        world.do(1, Operation("delete_version"))
        assert world.do(2, Operation("get")) == loser.bytes
        assert world.audit().verdict == "intact"


@pytest.mark.parametrize("kind", ["bucket", "no-if-match", "folder"])
@pytest.mark.parametrize("head_start", range(0, 24, 3))
def test_two_edits_at_once_both_take_effect(kind, head_start):
    with world_of(kind) as world:
        world.do(0, Operation("put", size=LARGE))
        edits = [world.start(machine, Operation("edit", at=50 * machine)) for machine in (1, 2)]
        world.run(1, head_start)
        while world.running:
            world.run(2, 2)
            world.run(1, 1)
        assert [edit.error for edit in edits] == [None, None]
        assert len(world.do(0, Operation("get"))) == LARGE + 200


@pytest.mark.parametrize("kind, blocked", [("bucket", LEASE_SECONDS + IN_FLIGHT_SECONDS + 2), ("folder", 0)])
def test_a_killed_editor_blocks_its_key_only_briefly(kind, blocked):
    with world_of(kind) as world:
        world.do(0, Operation("put", size=LARGE))
        run_past(world, 1, Operation("edit"), "send part")
        world.run(1, 0, Fate.CRASH)
        killed = world.network.now
        world.do(2, Operation("edit"))
        assert world.network.now - killed <= blocked


def test_an_editor_that_was_taken_for_dead_starts_again():
    with world_of("no-if-match") as world:
        world.do(0, Operation("put", size=LARGE))
        slow = run_past(world, 1, Operation("edit"), "send part")
        world.do(2, Operation("edit"))
        world.run(1)
        assert slow.error is None
        assert len(world.do(0, Operation("get"))) == LARGE + 200


@pytest.mark.parametrize("fate", [Fate.REPLY_LOST, Fate.REPEATED])
def test_an_edit_whose_reply_is_lost_is_made_once_and_succeeds(fate):
    with world_of("bucket") as world:
        world.do(0, Operation("put", size=LARGE))
        process = run_past(world, 1, Operation("edit"), "write pending")
        world.run(1, 0, fate)
        world.run(1)
        assert process.error is None
        assert len(world.do(0, Operation("get"))) == LARGE + 100


def test_an_edit_whose_reply_is_lost_is_not_made_again_after_another_has_built_on_it():
    with world_of("bucket") as world:
        world.do(0, Operation("put", size=LARGE))
        process = run_past(world, 1, Operation("edit"), "write pending")
        world.run(1, 0, Fate.REPEATED)
        world.do(2, Operation("edit"))
        world.run(1)
        assert process.error is None
        assert len(world.do(0, Operation("get"))) == LARGE + 200


@pytest.mark.parametrize("frozen_after", ["send part", "write pending"])
def test_a_stalled_removal_does_not_take_anothers_equal_removal_for_its_own(frozen_after):
    with world_of("bucket") as world:
        world.do(0, Operation("put", size=4 * BLOCK))
        run_past(world, 1, Operation("edit", size=0, removed=BLOCK), frozen_after)
        world.do(2, Operation("edit", size=0, removed=BLOCK))
        world.run(1)
        assert len(world.do(0, Operation("get"))) == 2 * BLOCK


def test_an_edit_that_may_still_land_says_so_and_keeps_the_next_editor_waiting():
    with world_of("no-if-match") as world:
        edit = edit_about_to_complete(world)
        world.run(1, 0, Fate.LATE)
        world.run(1)
        assert "may have been edited" in str(edit.error)
        world.do(2, Operation("edit"))
        world.settle()


def test_an_editor_interrupted_in_its_last_request_keeps_the_next_one_waiting():
    with world_of("no-if-match") as world:
        edit = edit_about_to_complete(world)
        world.run(1, 0, Fate.INTERRUPTED)
        world.run(1)
        assert isinstance(edit.error, KeyboardInterrupt)
        world.do(2, Operation("edit"))
        world.settle()


@pytest.mark.parametrize("kind, other", [("bucket", "put"), ("bucket", "delete"), ("folder", "delete")])
def test_an_edit_never_undoes_a_plain_write(kind, other):
    with world_of(kind) as world:
        world.do(0, Operation("put", size=LARGE))
        run_past(world, 1, Operation("edit"), "write pending")
        world.start(2, plain := Operation(other, size=500))
        world.run(2)
        world.finish_all()
        found = world.do(0, Operation("get"))
        assert found is None if other == "delete" else found[100:] == plain.bytes


def edit_about_to_complete(world):
    world.do(0, Operation("put", size=LARGE))
    world.do(2, Operation("put", "b"))
    run_past(world, 1, Operation("edit"), "write pending")
    return run_past(world, 1, None, "stat a")


def test_without_if_match_the_editor_is_told_of_an_acknowledged_write_that_it_overwrote():
    with world_of("no-if-match") as world:
        edit = edit_about_to_complete(world)
        world.do(2, Operation("put"))
        world.run(1)
        assert world.crossed == [edit]
        assert "overwrote a write" in edit.warnings[0]
        world.settle()


def test_without_if_match_a_write_that_an_edit_overwrote_is_not_acknowledged():
    with world_of("no-if-match") as world:
        edit_about_to_complete(world)
        world.do(2, Operation("get"))
        put = asleep_after_its_change(world, 2, Operation("put"))
        world.run(1)
        world.run(2)
        assert isinstance(put.error, Contested)
        world.settle()


def collect(world):
    for _ in range(2):
        world.wait(DAYS)
        world.do(3, Operation("gc"))


@pytest.mark.parametrize("kind", ["bucket", "folder"])
def test_gc_takes_the_tables_of_deleted_objects_but_not_those_that_a_copy_shares(kind):
    with world_of(kind) as world:
        world.do(0, Operation("put", "b", LARGE))
        world.do(0, Operation("copy", "a"))
        world.do(0, Operation("delete", "b"))
        collect(world)
        assert world.audit().verdict == "intact"
        world.do(0, Operation("delete", "a"))
        collect(world)
        assert world.records(paths.TABLES) == []


def test_gc_with_no_grace_spares_a_write_that_is_pending_within_its_deadline():
    with world_of("no-metadata") as world:
        dies_after_its_change(world, 0, Operation("put", size=LARGE))
        world.alone(lambda: gc(world.stranger(), now=True))
        assert len(world.records(paths.TABLES)) == 1
        world.settle(collect=False)


def test_gc_keeps_what_an_older_version_needs_for_as_long_as_it_is_stored():
    with world_of("versioned") as world:
        world.do(0, first := Operation("put", size=LARGE))
        world.do(0, Operation("put", size=LARGE))
        collect(world)
        assert len(world.records(paths.TABLES)) == 2
        world.do(0, Operation("delete_version"))
        collect(world)
        assert len(world.records(paths.TABLES)) == 1
        assert world.do(1, Operation("get")) == first.bytes


@pytest.mark.parametrize("runs", [1, 2], ids=["condemned", "deleted"])
def test_an_upload_that_outlasts_gc_never_commits_without_its_tables(runs):
    with world_of("bucket") as world:
        world.start(0, Operation("put", size=LARGE))
        while not world.records(paths.TABLES):
            world.run(0, 0, Fate.SLOW_REPLY)
        upload = world.running[0]
        for _ in range(runs):
            world.wait(DAYS)
            world.do(3, Operation("gc"))
        world.run(0)
        assert upload.error is None if runs == 1 else isinstance(upload.error, Unavailable)
        world.settle()


@pytest.mark.parametrize("head_start", range(4, 30, 2))
def test_a_copy_and_a_delete_during_gc_lose_no_table(head_start):
    with world_of("bucket") as world:
        world.do(0, Operation("put", "b", LARGE))
        world.wait(DAYS)
        world.start(3, Operation("gc"))
        world.run(3, head_start)
        world.do(0, Operation("copy", "a"))
        world.do(0, Operation("delete", "b"))
        world.settle()
