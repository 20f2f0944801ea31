"""The prover: it reads sampled blocks, holds no secret, and sends no proof that it has not checked."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from pdpstore.errors import Contested, RecordsDamaged, RolledBack, UsageError
from pdpstore.log.view import View
from pdpstore.protocol import sampled_blocks
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import (
    Challenge,
    Declarations,
    FollowRequest,
    LocateRequest,
    Opening,
    OpenRequest,
    Response,
    Route,
)
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.protocol.sweeps import LogChecked, LogCheckRequest, SweepPartRequest, SweepRequest, Swept, SweptPart
from pdpstore.prover import log_updates
from pdpstore.prover.block_reader import BlockReader
from pdpstore.prover.locate import locate
from pdpstore.prover.log_holes import lost_from
from pdpstore.prover.outages import Outages
from pdpstore.prover.scope_evidence import evidence_for
from pdpstore.prover.sweep import sweep
from pdpstore.prover.sweep_parts import sweep_part
from pdpstore.records import tree_paths
from pdpstore.records.catalogue import Wanted, deal
from pdpstore.records.codec import encode, from_file, to_file
from pdpstore.records.commits import Condemn
from pdpstore.records.entries import Entry
from pdpstore.records.merkle_tree import Step
from pdpstore.scheme.basis import Powers
from pdpstore.scheme.curve import Invalid
from pdpstore.scheme.prove import Proving
from pdpstore.util.threads import LruCache
from pdpstore.vault.handle import Handle

MAX_PASSES = 6
MAX_HALVINGS = 64

Request = TypeVar(
    "Request", OpenRequest, Challenge, FollowRequest, SweepRequest, SweepPartRequest, LocateRequest, LogCheckRequest
)

_powers: LruCache[bytes, Powers] = LruCache(8)


@dataclass
class Prepared:
    """A challenge, resolved against the records."""

    view: View
    challenge: Challenge
    catalogue: list[Step]
    shapes: list[list[Step] | None]
    targets: list[SampledBlock]
    block_reader: BlockReader

    def declarations(self) -> Declarations:
        return tuple(sorted(self.block_reader.declared.items()))

    def undeclared(self) -> list[SampledBlock]:
        return [target for target in self.targets if target.position not in self.block_reader.declared]

    def response(self, proofs: Sequence[bytes]) -> Response:
        return Response(
            self.catalogue, tuple(self.shapes), self.declarations(), tuple(proofs), self.block_reader.bytes_read
        )


class Prover:
    """A `Channel` to the stores of a vault on one site. It caches records, so make one for each audit."""

    remote = False

    def __init__(self, handle: Handle) -> None:
        self.handle = handle.as_prover()
        self.read_errors: dict[bytes, str] = {}
        self.outages = Outages()
        self._views: LruCache[int, View] = LruCache(4)

    def exchange(self, route: Route, request: bytes) -> bytes:
        match route:
            case "open":
                return to_file(self.open(self.parse(request, OpenRequest)))
            case "challenge":
                challenge = self.parse(request, Challenge)
                with self._unless_collected(challenge):
                    return to_file(self.respond(challenge))
            case "locate":
                positions = self.parse(request, LocateRequest)
                with self._unless_collected(positions):
                    return to_file(locate(self.view_of(positions), positions))
            case "follow":
                return to_file(log_updates.updates(self.handle, self.parse(request, FollowRequest)))
            case "sweep":
                return to_file(self.sweep(self.parse(request, SweepRequest)))
            case "sweep-part":
                return to_file(self.sweep_part(self.parse(request, SweepPartRequest)))
            case "check-log":
                return to_file(LogChecked(lost_from(self.handle, self.parse(request, LogCheckRequest).first)))

    @contextmanager
    def _unless_collected(self, request: Challenge | LocateRequest) -> Iterator[None]:
        """gc deletes the records that only an old head needs, and that is no damage."""
        try:
            yield
        except RecordsDamaged:
            since = self.handle.log.backwards(self.handle.log.view(), request.head + 1)
            if any(isinstance(change, Condemn) for _, changes in since for change in changes):
                raise Contested("gc has run since this audit began", advice="audit again") from None
            raise

    def parse(self, data: bytes, kind: type[Request]) -> Request:
        try:
            request = from_file(data, kind, "the request")
        except RecordsDamaged as error:
            raise UsageError(str(error)) from None
        if request.vault != self.handle.vault:
            raise UsageError("the request is for another vault")
        return request

    def open(self, request: OpenRequest) -> Opening:
        view = self.handle.log.view()
        self._views.put(view.number, view)
        return self.opening(view, request)

    def opening(self, view: View, request: OpenRequest) -> Opening:
        pin_paths = tuple(tuple(self.handle.log.path_to(pin, view)) for pin in request.pins)
        base = view.base
        evidence = evidence_for(view, request.scope)
        headers = tuple(self.handle.record_files.commit(at).header for at in request.headers if at <= view.number)
        return Opening(
            view.signed_roster, base.header, base.signature, base.peaks, view.tail, pin_paths, evidence, None, headers
        )

    def view_of(self, challenge: Challenge | LocateRequest) -> View:
        view = self._views.get(challenge.head, lambda: self.view_at(challenge.head))
        if view.state.pin.hash != challenge.head_hash:
            raise RolledBack(f"the log has another commit {challenge.head} than the one that was challenged")
        return view

    def view_at(self, number: int) -> View:
        try:
            return self.handle.log.view_at(number)
        except RecordsDamaged:
            if self.handle.log.view().number < number:
                raise
            return self.handle.log.view_at(number)  # the commit has arrived meanwhile

    def sweep(self, request: SweepRequest) -> Swept:
        return sweep(self.handle, request.scope, request.read_limit)

    def sweep_part(self, request: SweepPartRequest) -> SweptPart:
        return sweep_part(self.handle, request)

    def respond(self, challenge: Challenge) -> Response:
        """The reply to a challenge, as it is sent."""
        return self.answer(challenge)

    def block_reader(self, view: View, entries: Mapping[bytes, Entry]) -> BlockReader:
        return BlockReader(self.handle, view, entries, self.read_errors, self.outages)

    def review_declared(self, prepared: Prepared) -> None:
        """Called before each pass, so that a subclass can correct the statuses declared so far."""

    def answer(self, challenge: Challenge) -> Response:
        prepared = self.prepare(challenge)
        prepared.block_reader.load_tags(prepared.targets)
        declared = prepared.block_reader.declared
        # A proof binds the blocks left out, so a pass that meets a bad one is made again without it.
        for _ in range(MAX_PASSES):
            self.review_declared(prepared)
            proofs = [self._proof(prepared, group) for group in sampled_blocks.by_basis(prepared.undeclared())]
            if None not in proofs:
                return prepared.response([proof for proof in proofs if proof])
        declared.update((target.position, "contested") for target in prepared.undeclared())
        return prepared.response(())

    def prepare(self, challenge: Challenge) -> Prepared:
        if bool(challenge.count) + bool(challenge.ranks) + bool(challenge.spots) != 1:
            raise UsageError("a challenge gives either a count, or ranks, or spots")
        view = self.view_of(challenge)
        catalogue, picks, entries = self._spotted(view, challenge) if challenge.spots else self._ranked(view, challenge)
        prepared = Prepared(view, challenge, catalogue, [], [], self.block_reader(view, entries))
        for positions in sampled_blocks.by_write(challenge.spots or [pick.spot() for pick in picks.values()]).values():
            if positions[0] not in picks:
                prepared.shapes.append(None)
                prepared.block_reader.declared.update(dict.fromkeys(positions, "contested"))
                continue
            mine = {position: picks[position] for position in positions}
            shape = self._shape(entries[mine[positions[0]].listing.attempt], [pick.block for pick in mine.values()])
            prepared.shapes.append(shape)
            prepared.targets += sampled_blocks.targets_of(view.state, mine, shape)
        return prepared

    def _ranked(self, view: View, challenge: Challenge) -> tuple[list[Step], dict[int, Pick], dict[bytes, Entry]]:
        population = Population(view.state, challenge.scope, evidence_for(view, challenge.scope))
        located = [population.locate(rank) for rank in sampled_blocks.ranks_of(challenge, population)]
        steps, opened = view.catalogue.prove(Wanted(blocks=sorted(rank for recent, rank in located if not recent)))
        picks = sampled_blocks.picks_at(view.state, located, steps)
        tracked = {pick.listing.attempt: opened.get(pick.listing.key) or view.get(pick.listing.key) for pick in picks}
        return steps, dict(enumerate(picks)), {attempt: found.entry for attempt, found in tracked.items() if found}

    def _spotted(self, view: View, challenge: Challenge) -> tuple[list[Step], dict[int, Pick], dict[bytes, Entry]]:
        picks: dict[int, Pick] = {}
        entries: dict[bytes, Entry] = {}
        for (key, attempt), positions in sampled_blocks.by_write(challenge.spots).items():
            entry = log_updates.entry_of_attempt(self.handle, view, key, attempt)
            if entry is not None:
                entries[attempt] = entry
                listing = entry.listing(key)
                picks.update((position, Pick(listing, challenge.spots[position].block)) for position in positions)
        if any(pick.block >= pick.listing.shape.blocks for pick in picks.values()):
            raise UsageError("the challenge asks for blocks that the vault does not have")
        return [], picks, entries

    def _shape(self, entry: Entry, blocks: Sequence[int]) -> list[Step]:
        runs = [extent.run for extent in self.handle.record_files.extents(entry)]
        opened = deal(blocks, [run.blocks for run in runs])
        return tree_paths.prune([run.summary() for run in runs], {at: [encode(runs[at])] for at in opened})

    def powers(self, view: View, basis: int) -> Powers:
        name = view.roster.bases[basis].powers
        raw = self.handle.record_files.blob(name)  # read every time, so that its loss is noticed
        return _powers.get(name, lambda: Powers(raw))

    def _proof(self, prepared: Prepared, targets: list[SampledBlock]) -> bytes | None:
        """None if blocks had to be declared on the way."""
        try:
            return self._try_proof(prepared, targets)
        except Invalid:
            self._declare_bad_tags(prepared, targets)
            return None

    def _try_proof(self, prepared: Prepared, targets: list[SampledBlock]) -> bytes | None:
        view = prepared.view
        block_reader = prepared.block_reader
        statement = sampled_blocks.statement_for(view.state, prepared.challenge, prepared.declarations(), targets)
        tags = {target.position: block_reader.tags[target.position] for target in targets}
        proving = Proving(statement, self.powers(view, targets[0].run.basis), tags)
        return proving.finish() if block_reader.read(targets, proving.add) else None

    def _declare_bad_tags(self, prepared: Prepared, failed: list[SampledBlock]) -> None:
        """The blocks match their digests, so it is tags that are wrong: halve to find which."""
        suspects = [failed]
        halvings = 0
        while suspects:
            group = suspects.pop()
            if len(group) == 1 or halvings >= MAX_HALVINGS:
                prepared.block_reader.declared.update((target.position, "records-damaged") for target in group)
                continue
            halvings += 1
            for half in (group[: len(group) // 2], group[len(group) // 2 :]):
                try:
                    self._try_proof(prepared, half)
                except Invalid:
                    suspects.append(half)
