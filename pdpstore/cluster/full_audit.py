"""A full audit on a Dask cluster. Workers get no secret.

They check digests, and are trusted to report the result. With `--prove` they are provers instead, and every proof is
verified here.
"""

import secrets
import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.progress import Progress
from pdpstore.audit.run import Audit
from pdpstore.cluster.dask_workers import WorkerVault, on_dask
from pdpstore.errors import UsageError
from pdpstore.protocol.messages import Challenge, Channel, Response, Route
from pdpstore.protocol.sampled_blocks import Pick
from pdpstore.prover.digest_check import DigestCheck
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import from_file, to_file
from pdpstore.records.commits import Pin
from pdpstore.records.pins import Pins
from pdpstore.util.process_pool import Workers
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verdict import Proven

MAX_LANES = 64
"""Challenges under way at once. One verifier cannot keep more provers busy."""
_FEWEST_BLOCKS = 64


def audit_full(handle: Handle, options: AuditOptions, scheduler: str, progress: Progress | None = None) -> Audit:
    """The finished audit. It is the same walk as a local `--full`, so either can resume the other."""
    if not options.full:
        raise UsageError("only a full audit runs on a cluster: add --full")
    if handle.key.sites:
        raise UsageError("a vault on several sites cannot be audited on a cluster: leave out --scheduler")
    with on_dask(handle, scheduler, _forget_provers) as workers:
        channel = _ClusterChannel(handle, workers)
        subject = Subject(handle.place, handle.key.owner, lambda: channel, digests=lambda: channel.check_digests)
        auditor = partial(_WideAuditor, channel)
        audit = prepare(subject, handle.home, options, progress, auditor=auditor, lanes=channel.lanes)
        audit.run()
    return audit


class _ClusterChannel:
    """Challenges go to the workers, and all else to a prover in this process."""

    remote = False

    def __init__(self, handle: Handle, workers: Workers) -> None:
        self._handle = handle
        self._workers = workers
        self._here = Prover(handle)
        self._audit = secrets.token_bytes(16)
        self.lanes = min(2 * workers.slots() + 2, MAX_LANES)
        self.turn = threading.Lock()
        """Held by the one thread that may touch an auditor."""
        self.shared = False

    @cached_property
    def _directions(self) -> WorkerVault:
        return WorkerVault.to(self._handle, self._here.handle.key, self._here.handle.log.view().state.pin)

    def exchange(self, route: Route, request: bytes) -> bytes:
        if not self.shared:
            return self._here.exchange(route, request)
        answer = partial(_answer, self._directions, self._audit)
        self.turn.release()
        try:
            (reply,) = self._workers.results(answer, [request])
        finally:
            self.turn.acquire()
        # A worker that can produce nothing may only lack a mount or a right, which is no damage.
        return reply if from_file(reply, Response, "a worker's reply").proofs else self._here.exchange(route, request)

    def check_digests(self, challenge: Challenge) -> tuple[dict[int, Proven], int]:
        step = max(-(-len(challenge.ranks) // self.lanes), _FEWEST_BLOCKS)
        starts = range(0, len(challenge.ranks), step)
        parts = [to_file(structs.replace(challenge, ranks=challenge.ranks[at : at + step])) for at in starts]
        check = partial(_check_digests, self._directions, self._audit)

        def on_a_worker(part: bytes) -> tuple[dict[int, Proven], int]:
            (result,) = self._workers.results(check, [part])
            return result

        evidence: dict[int, Proven] = {}
        bytes_read = 0
        for first, (sound, size) in zip(starts, parallel_map(on_a_worker, parts, self.lanes), strict=True):
            evidence.update((first + position, proven) for position, proven in sound.items())
            bytes_read += size
        return evidence, bytes_read


class _WideAuditor(Auditor):
    """Cuts a long run of ranks into challenges at its one head, each with its own seed, and sends them at once."""

    def __init__(
        self, cluster: _ClusterChannel, channel: Channel, owner: bytes, pins: Pins, also_pinned: Sequence[Pin]
    ) -> None:
        super().__init__(channel, owner, pins, also_pinned)
        self._cluster = cluster

    def challenge(self, count: int = 0, ranks: Sequence[int] = ()) -> dict[int, Pick]:
        if not ranks:
            return super().challenge(count)
        cluster = self._cluster
        ask = super().challenge
        step = max(-(-len(ranks) // cluster.lanes), _FEWEST_BLOCKS)

        def ask_for(first: int) -> dict[int, Pick]:
            with cluster.turn:
                return ask(0, ranks[first : first + step])

        cluster.shared = True
        try:
            parts = parallel_map(ask_for, range(0, len(ranks), step), cluster.lanes)
            return {rank: pick for part in parts for rank, pick in part.items()}
        finally:
            cluster.shared = False


@lru_cache(maxsize=4)
def _prover_at(directions: WorkerVault, audit: bytes) -> Prover:
    """One for each audit, so that no earlier one's records answer for the host."""
    return Prover(directions.follow()[0])


def _answer(directions: WorkerVault, audit: bytes, challenge: bytes) -> bytes:
    return _prover_at(directions, audit).exchange("challenge", challenge)


@lru_cache(maxsize=4)
def _digest_check_at(directions: WorkerVault, audit: bytes) -> DigestCheck:
    return DigestCheck(directions.follow()[0])


def _check_digests(directions: WorkerVault, audit: bytes, challenge: bytes) -> tuple[dict[int, Proven], int]:
    return _digest_check_at(directions, audit)(from_file(challenge, Challenge, "the challenge"))


def _forget_provers() -> None:
    _digest_check_at.cache_clear()
    _prover_at.cache_clear()
