"""Writers, readers, `sync`, `gc` and auditors on one simulated store, held against a plain dictionary.

The dictionary changes at the instant when a request changes an object, by the rule of the operation that made the
request and never by the bytes that it sent. So an edit that builds on a stale object shows at once.
"""

import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import takewhile
from unittest import mock

from msgspec import structs

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.dropin import server_copy
from pdpstore.edit import edit as editing
from pdpstore.errors import Contested, NotFound, Unavailable, UsageError
from pdpstore.gc.collect import gc
from pdpstore.history.verify_log import replay
from pdpstore.log import drafts
from pdpstore.prover.prover import Prover
from pdpstore.records import paths
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.store import METADATA_NAME
from pdpstore.util import threads
from pdpstore.vault import backlog, recover, tag_stream
from pdpstore.vault import write as writing
from pdpstore.vault.backlog import Backlog
from pdpstore.vault.connection import Connection
from pdpstore.vault.delete import Deletion, delete
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import retry_if_raced
from pdpstore.vault.plain_layout import SINGLE_SITE
from pdpstore.vault.usable_tags import SHORTEST_GRACE
from tests.crashes.host import KINDS, Host
from tests.crashes.operations import KEYS, Operation
from tests.crashes.processes import Network, Process, current, simulated
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, handle_of, snapshot

SIZES = (0, 100, BLOCK + 100, 3 * BLOCK + 100)
SKEWS = (0, CLOCK_SKEW // 2, -CLOCK_SKEW // 2, 0)
"""One for each machine."""
DAYS = 2 * SHORTEST_GRACE


@contextmanager
def small_world():
    """Thresholds so low that a few operations meet checkpoints, multipart uploads and lists of extents."""
    settings = [
        (threads, "REQUESTS_AT_ONCE", 1),
        (drafts, "CHECKPOINT_COMMITS", 5),
        (tag_stream, "INLINE_EXTENTS", 2),
        (writing, "CHUNK", 2 * BLOCK),
        (Backlog, "commit_soon", lambda _: None),  # the operation "flush" stands for its thread
    ]
    _new_vault()
    with ExitStack() as patches:
        for module, name, value in settings:
            patches.enter_context(mock.patch.object(module, name, value))
        patches.enter_context(simulated())
        yield


@cache
def _new_vault():
    with tempfile.TemporaryDirectory() as folder:
        pdpstore.init(f"{folder}/vault", block_size=BLOCK, home=f"{folder}/home")
        files = {key: content for key, (content, _) in snapshot(f"{folder}/vault").items()}
        return handle_of(f"{folder}/vault", f"{folder}/home").key, files


class MemoryHome:
    place = ""

    def __init__(self):
        self.path = object()
        self._pins = []

    def follow_relocation(self):
        pass

    def notes_folder(self, vault):
        return None

    def pins(self, vault):
        return list(self._pins)

    def advance_pin(self, vault, pin, follows=None):
        self._pins = [max([*self._pins, pin], key=lambda held: held.number)]
        return []

    def locked(self, vault, purpose):
        return current().holding(purpose)


class World:
    def __init__(self, kind="bucket", seed=0, background=()):
        """The machines in `background` commit their puts only when they flush."""
        self._unflushed = {machine: [] for machine in background}
        self.network = Network(seed)
        (self._key, records) = _new_vault()
        self.host = Host(KINDS[kind], self.network, records, self._changed)
        self.model = {}
        self.history = {key: [] for key in KEYS}
        self.crossed = []
        """The edits that overwrote a plain write, as only a store that ignores If-Match lets them."""
        self.running = {}
        self._operations = {}
        self._by_version = {}
        self._uncovered = set()
        shared = None if self.host.kind.creates_if_absent else MemoryHome()
        self._homes = [shared or MemoryHome() for _ in SKEWS]
        self._handles = {}
        if shared:
            self.alone(lambda: self._handle(0).amend(lambda view: _single_writer(view.roster)))

    def _handle(self, machine):
        """It stays warm from one operation to the next, until its process dies."""
        if machine not in self._handles:
            mode = Connection(commit="background" if machine in self._unflushed else "wait")
            self._handles[machine] = Handle(self.host, self.host, self._key, self._homes[machine], mode, SINGLE_SITE)
        return self._handles[machine]

    def start(self, machine, operation):
        if operation.seed is None:
            operation.seed = 1000 + len(self._operations)
        operation.seen.append(self.model.get(operation.key))
        work = getattr(self, "_" + operation.kind)
        handle = self._handle(machine)
        name = f"{operation.kind} {operation.key} on {machine}"
        process = Process(self.network, name, lambda: work(handle, operation), SKEWS[machine])
        self.running[machine] = process
        self._operations[process] = operation
        return process

    def run(self, machine, *arguments):
        """As `Process.run`; and judge the operation if it ends."""
        process = self.running.get(machine)
        if process:
            process.run(*arguments)
        if process and process.done:
            del self.running[machine]
            if process.dead:
                del self._handles[machine]
                self._unflushed.get(machine, []).clear()
            else:
                self._judge(process, self._operations[process])
                self._acknowledge_at_flush(self._operations[process], self._unflushed.get(machine), process.error)

    def _acknowledge_at_flush(self, operation, unflushed, error):
        if unflushed is not None and operation.acknowledged and operation.kind in ("put", "copy"):
            operation.acknowledged = False
            unflushed.append(operation)
        while unflushed and operation.kind == "flush" and not error:
            unflushed.pop().acknowledged = True

    def do(self, machine, operation):
        """With nothing in its way, an operation must succeed."""
        process = self.start(machine, operation)
        self.run(machine)
        assert process.done and process.error is None, process.error
        return process.result

    def alone(self, work):
        process = Process(self.network, "check", work)
        process.run()
        if process.error:
            raise process.error
        assert process.done
        return process.result

    def wait(self, seconds):
        self.network.trace.append(f"{seconds} seconds pass")
        self.network.now += seconds

    def close(self):
        for process in self.running.values():
            process.kill()
        backlog._unfinished.clear()

    # What each kind of operation does.

    def _put(self, handle, operation):
        writing.put(handle, operation.key, operation.bytes)

    def _edit(self, handle, operation):
        editing.edit(handle, operation.key, operation.at, operation.removed, operation.bytes)

    def _delete(self, handle, operation):
        delete(handle, [operation.key])

    def _copy(self, handle, operation):
        write = writing.Write(handle, operation.key, "copy")
        copy = retry_if_raced(
            lambda: server_copy.plan_copy(write, server_copy.Source(self.host, operation.source, None, handle))
        )
        if copy is None:
            raise Unavailable("there is nothing to copy")
        room = self.host.traits.metadata_room
        write.publish(copy.tagged.extents, lambda metadata: self.host.copy(copy.info, operation.key, metadata), room)

    def _delete_version(self, handle, operation):
        if not self.host.kind.versioned or not self.host.stacks.get(operation.key):
            raise Unavailable("there is no version to delete")
        version = self.host.stacks[operation.key][-1].info.version
        deletion = Deletion(handle, [operation.key], [version])
        deletion.check_deadline()
        self.host.delete_version(operation.key, version)
        deletion.finish()

    def _get(self, handle, operation):
        try:
            return pdpstore.Vault(handle).get(operation.key)
        except NotFound:
            return None

    def _sync(self, handle, operation):
        for error in recover.sync(handle).errors:
            raise error

    def _flush(self, handle, operation):
        handle.layout.flush()

    def _gc(self, handle, operation):
        return gc(handle)

    def _audit(self, handle, operation):
        return new_audit("vault", Prover(handle), self._key.owner, handle.home, AuditOptions(full=True)).run()

    # The model, and what must hold.

    def _changed(self, process, key):
        operation = self._operations[process]
        before = self.model.get(key)
        top = self.host.top(key)
        stored = top.data if top else None
        if operation.kind == "edit":
            expected = operation.applied_to(before) if operation.fits(before) else None
            if expected != stored and not self.host.kind.honours_if_match and self._last_writer(key).kind != "edit":
                expected = stored
                self.crossed.append(process)
            assert not self._still_holds(key, operation), "an edit was made twice"
        elif operation.kind == "delete_version":
            expected = self._by_version[top.info.version] if top else None
            self._uncovered.add(top.info.version if top else None)
        else:
            by_kind = {"put": operation.bytes, "copy": self.model.get(operation.source), "delete": None}
            expected = by_kind[operation.kind]
        assert stored == expected, f"{process.name} lost another's write"
        operation.effects += 1
        self.model[key] = expected
        self.history[key].append((operation, top))
        if top:
            self._by_version[top.info.version] = expected
        for other in map(self._operations.get, self.running.values()):
            other.seen += [expected] if other.key == key else []

    def _still_holds(self, key, edit):
        """An edit whose reply was lost, and that a plain write wiped out unlogged, starts again on the new object."""
        return edit in takewhile(lambda made: made.kind == "edit", (made for made, _ in reversed(self.history[key])))

    def _last_writer(self, key):
        return self.history[key][-1][0]

    def _may_be_untracked(self, key):
        """A version whose write never reached the log, and that carries no record, comes back as nobody's."""
        top = self.host.top(key)
        return top and top.info.version in self._uncovered and METADATA_NAME not in top.info.metadata

    def _judge(self, process, operation):
        error = process.error
        result = process.result
        if isinstance(error, UsageError) and operation.kind == "edit":
            assert not self._still_holds(operation.key, operation)
            assert not all(map(operation.fits, operation.seen)) or self._uncovered, error
        elif error is not None:
            if not isinstance(error, Unavailable | KeyboardInterrupt):
                raise error
        elif operation.kind == "get":
            assert result in operation.seen, "a read gave bytes that the object never had meanwhile"
        elif operation.kind == "audit":
            assert result.verdict != "damaged", result.findings
        elif operation.kind not in ("sync", "gc", "flush"):
            operation.acknowledged = True
            assert operation.effects or (operation.kind == "edit" and not operation.size + operation.removed)

    def stranger(self):
        return Handle(self.host, self.host, self._key, MemoryHome(), Connection(), SINGLE_SITE)

    def audit(self):
        return self.alone(lambda: self._audit(self.stranger(), None))

    def inspect(self):
        """With every process frozen where it is: no alarm, and reads give the model's bytes or "contested"."""
        report = self.audit()
        assert report.verdict != "damaged" and {f.status for f in report.findings} <= {"contested"}, report.findings
        for key in KEYS:
            try:
                found = self.alone(partial(self._get, self.stranger(), Operation("get", key)))
            except Contested:
                continue
            assert found == self.model.get(key)

    def verdict_after(self, damage, key):
        """The verdict on a store that betrays the key's last acknowledged write; None if it has none to betray."""
        history = self.history[key]
        top = self.host.top(key)
        last = max((at for at, (operation, _) in enumerate(history) if operation.acknowledged), default=None)
        if last is None or any(stored is None or op.kind == "delete_version" for op, stored in history[last:]):
            return None
        if self.alone(lambda: self.stranger().log.view().state.claims_on(key.encode(), "delete")):
            return None
        since = [stored.data for _, stored in history[last:]]
        older = [stored for _, stored in history[:last] if stored and stored.data not in since]
        flips = 1 if len(since) == 1 else len(top.data)  # a later write may be pending, which an audit only samples
        flipped = bytes(byte ^ 1 for byte in top.data[:flips]) + top.data[flips:]
        stacks = {
            "lost": [],
            "flipped": [replace(top, data=flipped)] if top.data else None,
            "rolled back": older[-1:] or None,
        }
        if stacks[damage] is None or (damage == "flipped" and self._is_empty_in_the_log(key)):
            return None
        kept = self.host.stacks[key]
        self.host.stacks[key] = stacks[damage]
        try:
            return self.audit().verdict
        finally:
            self.host.stacks[key] = kept

    def _is_empty_in_the_log(self, key):
        """An audit meets a pending write through the blocks that it replaces, so not where there are none."""
        tracked = self.alone(lambda: self.stranger().log.lookup(key.encode())[1])
        return tracked is not None and not tracked.entry.size

    def finish_all(self):
        for _ in range(len(SKEWS) + 1):
            for machine in list(self.running):
                self.run(machine)
        assert not self.running, "processes wait for each other for ever"

    def settle(self, collect=True):
        """Once all has ended and `sync` has run, the log, the store and the model agree; after `gc` too."""
        self.finish_all()
        while self.network.on_their_way:
            self.network.land(0)
        for machine in self._unflushed:
            self.do(machine, Operation("flush"))
        self.wait(DAYS)
        for step in ("gc", "gc", "sync") if collect else ("sync",):  # gc first: it must spare what is pending
            self.do(0, Operation(step))
            self.wait(DAYS)
        view = self.alone(lambda: self.stranger().log.view())
        tracked = self.alone(lambda: {key.decode(): found.entry.size for key, found in view.items()})
        present = {k: len(v) for k, v in self.model.items() if v is not None}
        assert tracked == {k: size for k, size in present.items() if k in tracked or not self._may_be_untracked(k)}
        assert not view.state.carried.claims and not self.records(paths.PENDING)
        report = self.audit()
        assert (report.findings, report.pending) == ([], 0)
        assert report.verdict == ("intact" if tracked else "inconclusive"), report.notes
        assert all(self.do(1, Operation("get", key)) == self.model.get(key) for key in KEYS)
        self.alone(lambda: replay(self.stranger()))

    def uncover_older_versions(self):
        """`gc` must have left them what they need."""
        if self.host.kind.versioned:
            for key in filter(self.host.stacks.get, KEYS):
                self.do(0, Operation("delete_version", key))
            self.inspect()

    def records(self, prefix):
        return [key for key in self.host.stacks if key.startswith(prefix) and self.host.top(key)]


def _single_writer(roster):
    return structs.replace(roster, single_writer=True)


@contextmanager
def world_of(kind, seed=0, background=()):
    """On a failure, pytest shows every request that led to it."""
    world = World(kind, seed, background)
    try:
        yield world
    except BaseException as error:
        error.add_note("\n".join(line for line in world.network.trace if not line.startswith("check")))
        raise
    finally:
        world.close()
