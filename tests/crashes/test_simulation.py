"""No crash and no race gives a false verdict or loses an acknowledged write."""

import random
from itertools import product

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from pdpstore.log.committer import Committer
from pdpstore.log.record_files import RecordFiles
from tests.crashes.host import KINDS
from tests.crashes.operations import KEYS, Operation
from tests.crashes.processes import FAULTS, Fate
from tests.crashes.world import DAYS, SIZES, SKEWS, World, world_of
from tests.harness.support import BLOCK

WRITES = ("put", "edit", "delete", "copy")
OPERATIONS = (*WRITES, "put", "put", "edit", "edit", "delete_version", "get", "sync", "gc", "audit", "flush")
OFFSETS = (0, 50, BLOCK, BLOCK + 50)
PAUSES = (1, 15, 45, 250, 700, 2000, DAYS)
DAMAGES = ("lost", "flipped", "rolled back")
MOST_REQUESTS = 200
MACHINES = range(len(SKEWS))

pytestmark = pytest.mark.usefixtures("simulation")


def fill(world):
    for key in KEYS:
        world.do(0, Operation("put", key, 3 * BLOCK + 100))


def operation_from(choose):
    at = choose((None, *OFFSETS))
    removed = 0 if at is None else choose((0, 0, 30, BLOCK))
    return Operation(
        choose(OPERATIONS), choose((*KEYS, "a")), choose(SIZES), at, removed, choose((None, None, None, 1))
    )


def take_step(world, choose):
    """Move one machine on by a few requests, and perhaps deal the next one a bad fate."""
    machine = choose(MACHINES)
    if machine not in world.running:
        world.start(machine, operation_from(choose))
    world.run(machine, choose((0, 1, 1, 2, 3, 4, 6, 9, 14, 40)), choose((*[None] * 12, *FAULTS, Fate.SLOW_REPLY)))


class Machine(RuleBasedStateMachine):
    @initialize(kind=st.sampled_from(list(KINDS)), filled=st.booleans())
    def begin(self, kind, filled):
        self.world = World(kind)
        if filled:
            fill(self.world)

    @rule(chance=st.randoms(use_true_random=True), steps=st.integers(1, 8))
    def processes_run(self, chance, steps):
        for _ in range(steps):
            take_step(self.world, chance.choice)

    @rule(machine=st.sampled_from(MACHINES), requests=st.integers(0, 12), fate=st.sampled_from(FAULTS))
    def request_goes_wrong(self, machine, requests, fate):
        self.world.run(machine, requests, fate)

    @rule(which=st.integers(0, 3))
    def stalled_request_lands(self, which):
        if stalled := self.world.network.on_their_way:
            self.world.network.land(which % len(stalled))

    @rule(seconds=st.sampled_from(PAUSES))
    def time_passes(self, seconds):
        self.world.wait(seconds)

    @rule()
    def nothing_looks_damaged(self):
        self.world.inspect()

    @rule(damage=st.sampled_from(DAMAGES), key=st.sampled_from(KEYS))
    def real_damage_never_looks_intact(self, damage, key):
        assert self.world.verdict_after(damage, key) != "intact"

    def teardown(self):
        if hasattr(self, "world"):
            try:
                self.world.settle()
                self.world.uncover_older_versions()
            finally:
                self.world.close()


@pytest.mark.parametrize("examples", [12, pytest.param(60, marks=pytest.mark.slow)])
def test_any_mix_of_processes_and_faults_agrees_with_a_dictionary(examples):
    run_state_machine_as_test(Machine, settings=settings(max_examples=examples, stateful_step_count=20))


def wander(kind, seed, background=()):
    chance = random.Random(seed)
    with world_of(kind, seed, background) as world:
        if seed % 3:
            fill(world)
        for _ in range(80):
            take_step(world, chance.choice)
            if world.network.on_their_way and chance.random() < 0.2:
                world.network.land(chance.randrange(len(world.network.on_their_way)))
            if chance.random() < 0.1:
                world.wait(chance.choice(PAUSES))
            if chance.random() < 0.04:
                world.inspect()
            if chance.random() < 0.03:
                assert world.verdict_after(chance.choice(DAMAGES), chance.choice(KEYS)) != "intact"
        world.settle()
        world.uncover_older_versions()


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 10), marks=pytest.mark.slow)], ids=["few", "many"])
@pytest.mark.parametrize("kind", KINDS)
def test_long_random_histories_agree_with_a_dictionary(kind, seeds):
    for seed in seeds:
        wander(kind, seed)


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 6), marks=pytest.mark.slow)], ids=["few", "many"])
@pytest.mark.parametrize("background", [(), (2, 3)], ids=["waiting", "background"])
@pytest.mark.parametrize("kind", ["bucket", "versioned", "folder"])
def test_writers_that_queue_and_commit_for_each_other_agree_with_a_dictionary(kind, background, seeds, monkeypatch):
    monkeypatch.setattr(Committer, "_others_are_busy", lambda _: True)
    for seed in seeds:
        wander(kind, seed, background)


def prepare(world):
    """Two objects, one of them edited, with something for `sync` to roll forward and for `gc` to delete."""
    fill(world)
    world.do(0, Operation("put", "a", 3 * BLOCK + 100))
    world.wait(DAYS)
    world.do(0, Operation("gc"))
    world.do(0, Operation("edit", "a", at=BLOCK + 50))
    world.wait(DAYS)
    die_before_commit(world, Operation("put", "b", BLOCK + 100))


def die_before_commit(world, put):
    world.start(3, put)
    while not put.effects:
        world.run(3, 1)
    world.run(3, 0, Fate.CRASH)


def at_every_request(kind, operation, fate):
    """Gives the number of requests that the operation makes."""
    for requests in range(MOST_REQUESTS):
        with world_of(kind) as world:
            prepare(world)
            process = world.start(1, Operation(operation, at=50))
            world.run(1, requests, fate)
            if process.requests <= requests:
                return requests
            world.finish_all()
            while world.network.on_their_way:
                world.network.land(0)
            world.inspect()
            world.settle(collect=operation == "gc")
    raise AssertionError(f"{operation} does not end")


@pytest.mark.parametrize("kind", ["bucket", "folder"])
@pytest.mark.parametrize("operation", ["put", pytest.param("edit", marks=pytest.mark.slow), "delete"])
def test_a_write_survives_a_crash_at_every_request(kind, operation):
    assert at_every_request(kind, operation, Fate.CRASH) >= 3


def test_the_simulation_catches_a_writer_that_does_not_store_its_record_first(monkeypatch):
    with world_of("folder") as world:
        fill(world)
        monkeypatch.setattr(RecordFiles, "put_pending", lambda *_: None)
        die_before_commit(world, Operation("put"))
        with pytest.raises(AssertionError, match="changed"):
            world.inspect()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, fate, operation",
    [
        *product(["versioned"], [Fate.CRASH], [*WRITES, "sync", "gc"]),
        *product(["no-metadata"], [Fate.REPLY_LOST], [*WRITES, "sync", "gc"]),
        *product(["bucket"], [Fate.LATE], WRITES),
    ],
)
def test_every_operation_survives_a_fault_at_every_request(kind, fate, operation):
    assert at_every_request(kind, operation, fate) >= 3


@pytest.mark.parametrize("kind, damage", list(product(["bucket", "folder", "versioned"], DAMAGES)))
def test_damage_is_called_damage_once_the_log_is_settled(kind, damage):
    with world_of(kind) as world:
        prepare(world)
        world.settle(collect=False)
        assert world.verdict_after(damage, "a") == "damaged"
        assert world.audit().verdict == "intact"
