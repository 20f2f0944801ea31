"""Shared vaults in a folder, at the default block size: `python -m benchmarks.teams [--quick]`.

Audits against the number of writers and the size of an anonymous group, and revocation against the data covered.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.measuring import cpu_seconds, show
from pdpstore.audit.options import AuditOptions
from pdpstore.home.home import Home
from pdpstore.home.keys import Secret
from pdpstore.prover.prover import Prover
from pdpstore.records.pins import NoPins
from pdpstore.records.roster import DEFAULT_BLOCK_SIZE as BLOCK
from pdpstore.scheme import curve
from pdpstore.server.listener import Listener
from pdpstore.server.retag_node_app import create_app
from pdpstore.store import RECORDS
from pdpstore.teams import retag
from pdpstore.teams.members import Newcomer, add, members
from pdpstore.teams.retag_delegation import Nodes
from pdpstore.teams.retag_node import Node
from pdpstore.teams.revoke import resume, revoke
from pdpstore.vault import key_export
from tests.harness.audits import new_audit
from tests.harness.teams import Team, watched

MB = 10**6
GB = 10**9
OBJECT_MB = 100


class MeteredProver:
    """Keeps the prover's time apart from the auditor's, and lets no key that it parsed serve the auditor."""

    remote = True

    def __init__(self, team: Team) -> None:
        self._prover = Prover(team.handle())
        self.cpu = 0.0
        self.proof_arrived = 0.0

    def exchange(self, route, request: bytes) -> bytes:
        began = time.process_time()
        reply = self._prover.exchange(route, request)
        curve.parse_key.cache_clear()
        self.proof_arrived = time.process_time()
        self.cpu += self.proof_arrived - began
        return reply


def audited(team: Team, blocks: int, runs: int) -> dict[str, float]:
    """Medians of whole audits by an auditor that remembers nothing. `auditor` includes the roster and the log."""
    owner = team.handle().key.owner
    rows = []
    for _ in range(runs):
        prover = MeteredProver(team)
        began = time.perf_counter()
        cpu = time.process_time()
        report = new_audit("", prover, owner, NoPins(), AuditOptions(blocks=blocks, sweep=False)).run()
        ended = time.process_time()
        assert (report.verdict, report.blocks_checked) == ("intact", blocks)
        rows.append(
            {
                "seconds": time.perf_counter() - began,
                "verify_cpu_ms": 1000 * (ended - prover.proof_arrived),
                "auditor_cpu_ms": 1000 * (ended - cpu - prover.cpu),
                "prover_cpu_ms": 1000 * prover.cpu,
                "proof_bytes": report.proof_bytes,
                "received_bytes": report.bytes_received,
            }
        )
    return {name: statistics.median(row[name] for row in rows) for name in rows[0]}


@contextmanager
def fresh_team(*names: str, **options: object) -> Iterator[Team]:
    with tempfile.TemporaryDirectory(prefix="pdpstore-bench-") as scratch:
        yield Team.found(Path(scratch, "vault"), Path(scratch, "homes"), *names, block_size=BLOCK, **options)


def named(prefix: str, figures: dict[str, float]) -> dict[str, float]:
    return {f"{prefix}_{name}": value for name, value in figures.items()}


def fill(team: Team, writers: list[str], megabytes: int) -> None:
    content = os.urandom(min(OBJECT_MB, megabytes) * MB)
    vaults = [team[name] for name in writers]
    for at, done in enumerate(range(0, megabytes, OBJECT_MB)):
        vaults[at % len(vaults)].put(f"data/{at}", content[: (megabytes - done) * MB])


def require_moved(team: Team) -> None:
    state = team.handle().log.view().state
    assert state.carried.moved and not retag.unmoved(state)
    team["owner"].verify(blocks=50)


def many_writers(counts: list[int], runs: int) -> dict[str, float]:
    """The vault is one sample of blocks, of which each new writer overwrites one."""
    figures = {}
    blocks = counts[-1]
    content = os.urandom(BLOCK)
    with fresh_team() as team:
        owner = team["owner"]
        writers = 1
        for at in range(blocks):
            owner.put(str(at), content)
        for count in counts:
            names = [str(at) for at in range(writers, count)]
            team.add(*names)
            for name in names:
                team[name].put(name, content)
            owner.sync()
            writers = count
            figures |= named(f"writers_{count}", audited(team, blocks, runs))
    return figures


def revocation(sizes: list[int]) -> dict[str, float]:
    figures = {}
    touched = []
    for megabytes in sizes:
        with fresh_team("revoked") as team:
            fill(team, ["revoked"], megabytes)
            handle = watched(team.handle(), lambda _, key: touched.append(key))
            cpu = cpu_seconds(lambda handle=handle: revoke(handle, "revoked"))
            require_moved(team)
            figures[f"revoke_{megabytes}_mb_cpu_seconds"] = cpu
            figures["revoke_gb_per_cpu_second"] = megabytes * MB / GB / cpu
    assert touched
    return figures | {"revoke_data_requests": sum(not key.startswith(RECORDS) for key in touched)}


def revocation_of_small_objects(count: int) -> dict[str, float]:
    """Each needs a file of its own for its one moved tag."""
    with fresh_team("revoked") as team:
        revoked = team["revoked"]
        for at in range(count):
            revoked.put(str(at), os.urandom(1000))
        cpu = cpu_seconds(lambda: revoke(team.handle(), "revoked"))
        require_moved(team)
    return {"revoke_small_objects_per_cpu_second": count / cpu}


def delegated_revocation(megabytes: int) -> dict[str, float]:
    """3 of 5 nodes, all up and in this process, so that the figure counts their time and the coordinator's."""
    with fresh_team("revoked") as team, ExitStack() as stack:
        fill(team, ["revoked"], megabytes)
        key_export.take_in(Home(team.home("public")), key_export.exported(team.handle()).public())
        nodes = []
        for secret in (Secret.generate() for _ in range(5)):
            listener = Listener(create_app([Node(team.handle("public"), secret)]), "127.0.0.1", 0)
            nodes.append((stack.enter_context(listener.in_background()), secret.identity()))
        owner_cpu = cpu_seconds(lambda: revoke(team.handle(), "revoked", nodes=Nodes(nodes, 3)))
        cpu = cpu_seconds(lambda: resume(team.handle("public")))
        require_moved(team)
    return {"delegated_owner_cpu_ms": 1000 * owner_cpu, "delegated_3_of_5_gb_per_cpu_second": megabytes * MB / GB / cpu}


def anonymous_groups(sizes: list[int], megabytes: int, blocks: int, runs: int) -> dict[str, float]:
    """One vault whose group grows. Before each audit its 8 newest members sign a commit each."""
    figures = {}
    with fresh_team(*map(str, range(1, sizes[0])), anonymous=True) as team:
        fill(team, [str(at) for at in range(1, sizes[0])], megabytes)
        for at in range(8):  # so that the first audit too finds these keys in the catalogue
            team["owner"].put(f"note{at}", os.urandom(1000))
        for before, size in zip([sizes[0], *sizes], sizes, strict=False):
            idle = (Newcomer(str(at), Secret.generate().identity()) for at in range(before, size - 8))
            add(team.handle(), list(idle))
            team.add(*map(str, range(max(before, size - 8), size)))
            team["owner"].sync()
            for at in range(8):
                team[str(size - 1 - at)].put(f"note{at}", os.urandom(1000))
            assert len(members(team.handle())) == size
            figures |= named(f"anonymous_{size}_members", audited(team, blocks, runs))
        newcomer = [Newcomer("last", Secret.generate().identity())]
        add_cpu = cpu_seconds(lambda: add(team.handle(), newcomer))
        revoke_cpu = cpu_seconds(lambda: revoke(team.handle(), "last"))
        require_moved(team)
    return figures | {"anonymous_add_one_cpu_ms": 1000 * add_cpu, "anonymous_revoke_cpu_seconds": revoke_cpu}


def measure(quick: bool = False) -> dict[str, float]:
    if quick:
        figures = many_writers([1, 8], 1) | revocation([20]) | revocation_of_small_objects(10)
        return figures | delegated_revocation(10) | anonymous_groups([10, 30], 10, 30, 1)
    figures = many_writers([1, 10, 50, 100, 200, 460], 3) | revocation([125, 250, 500, 1000, 2000])
    figures |= revocation_of_small_objects(500) | delegated_revocation(500)
    return figures | anonymous_groups([10, 100, 1000], 2000, 300, 5)


if __name__ == "__main__":
    show(measure)
