"""Getting a delegated move done. The coordinator holds no secret, and needs only to write the vault's records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from pdpstore.errors import Error, IntegrityError, NoKey, Unavailable
from pdpstore.home import sealed_boxes
from pdpstore.log.proposals import Proposal
from pdpstore.log.signers import Signer
from pdpstore.log.view import View
from pdpstore.records import signatures, trust
from pdpstore.records.codec import encode, from_file, hashed, to_file
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Header, Move
from pdpstore.records.roster import Delegation
from pdpstore.records.signatures import NODES, Signature
from pdpstore.scheme import retag_shares
from pdpstore.teams import retag
from pdpstore.teams.retag import Progress, Segment, Work
from pdpstore.teams.retag_delegation import mandate_of
from pdpstore.teams.retag_messages import MAX_MESSAGE_BYTES, PATH, Asked, Call, Check, Multiply, Request, Tags, Vote
from pdpstore.teams.retired_key_guard import RetiredKeyGuard
from pdpstore.util.http_client import Peer
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle

REPLY_SECONDS = 60.0
_SPARE_CHECKS = 16

T = TypeVar("T")


def move_delegated(handle: Handle, work: Work, progress: Progress | None = None, ca_file: str | None = None) -> None:
    """Have the nodes move every key that is waiting for them."""
    view = handle.log.view()
    waiting = {tag_key: view.roster.tag_keys[tag_key].delegation for tag_key in retag.unmoved(view.state)}
    for tag_key, delegation in waiting.items():
        if delegation:
            Coordinator(handle, view, tag_key, delegation, work, ca_file).run(progress)
    if not all(waiting.values()):
        raise NoKey(
            "a revocation that was not left to nodes is unfinished: its owner must run `pdpstore member resume`"
        )


@dataclass(frozen=True)
class _Quorum(Signer):
    collect: Callable[[Header], bytes] = lambda header: b""

    def sign_commit(self, owner: bytes, header: Header) -> Signature:
        return Signature(NODES, self.collect(header))


class Coordinator:
    """Every node is asked everything, so that each wrong one is named. One that fails once is not asked again."""

    def __init__(
        self, handle: Handle, view: View, tag_key: int, delegation: Delegation, work: Work, ca_file: str | None = None
    ) -> None:
        self._handle = handle
        self._view = view
        self._tag_key = tag_key
        self._delegation = delegation
        self._work = work
        self._mandate = mandate_of(view.record_files, delegation)
        self._ca_file = ca_file
        self._working = list(range(len(delegation.nodes)))

    def run(self, progress: Progress | None = None) -> None:
        try:
            self._coordinate(progress)
        except Unavailable:
            if self._tag_key in retag.unmoved(self._handle.log.view().state):
                raise
            self._work.nodes_passed_over.clear()  # another has finished, and so the nodes rightly answer no more

    def _coordinate(self, progress: Progress | None) -> None:
        count = 0
        for batch in retag.batches(RetiredKeyGuard(self._handle.log, self._view), {self._tag_key}, self._work):
            if not retag.is_moved(self._view, self._tag_key, batch):  # an earlier coordinator may have got this far
                retag.store_moved(self._view.record_files, batch, self._moved(batch), self._work)
            count += 1
            if progress:
                progress(sum(segment.extent.run.size for segment in batch))
        self._from_each(lambda node: self._have_checked(node, count + _SPARE_CHECKS))
        self._handle.commit(Proposal(self._decide, signer=_Quorum(NODES, bytes, False, self._votes)))

    def ask(self, node: int, request: Request, kind: type[T]) -> T:
        key = self._mandate.channel_key
        url = self._mandate.posts[node].url
        call = Call(
            self._handle.vault, self._tag_key, sealed_boxes.encrypt(key, b"node request", b"%d" % node, Asked(request))
        )
        try:
            reply = Peer(url, self._ca_file).post(PATH, to_file(call), limit=MAX_MESSAGE_BYTES, seconds=REPLY_SECONDS)
        except IntegrityError as refusal:  # a node that reports damage has not answered wrongly
            raise Unavailable(str(refusal)) from None
        box = from_file(reply, bytes, "its reply")
        return sealed_boxes.decrypt(key, b"node reply", hashed(b"node call", call.box), box, kind)

    def _decide(self, view: View) -> list[Change]:
        return [] if self._tag_key in view.state.carried.moved else [Move(self._tag_key)]

    def _moved(self, batch: Sequence[Segment]) -> list[list[bytes]]:
        old = retag.as_points(tag for segment in batch for tag in segment.tags)
        request = Multiply(self._view.number, tuple((segment.key, segment.extent.run.segment) for segment in batch))
        old_key = self._view.roster.tag_keys[self._tag_key].public
        heir = self._view.roster.tag_keys[retag.heir_of(self._view.roster, self._tag_key)].public

        def share_of(node: int) -> list[bytes]:
            answer = self.ask(node, request, Tags)
            retag_shares.check_moved(self._mandate.posts[node].public_share, heir, old, answer)
            return answer

        answers = islice(self._from_each(share_of).items(), self._delegation.threshold)
        new = retag_shares.combine({node + 1: answer for node, answer in answers})
        retag_shares.check_moved(old_key, heir, old, new)
        tags = iter(new)
        return [list(islice(tags, len(segment.tags))) for segment in batch]

    def _have_checked(self, node: int, rounds: int) -> bool:
        if not any(self.ask(node, Check(), bool) for _ in range(rounds)):
            raise Unavailable("it never finished checking the moved tags")
        return True

    def _votes(self, header: Header) -> bytes:
        message = trust.commit_message(self._handle.key.owner, header)

        def vote_of(node: int) -> bytes:
            vote = self.ask(node, Vote(header), bytes)
            signatures.verify(self._delegation.nodes[node], message, vote, "its vote")
            return vote

        return encode(trust.Quorum(tuple(self._from_each(vote_of).items())))

    def _from_each(self, ask: Callable[[int], T]) -> dict[int, T]:
        def attempt(node: int) -> T | Error:
            try:
                return ask(node)
            except Error as error:
                return error

        answers = {}
        passed_over = self._work.nodes_passed_over
        for node, outcome in zip(self._working, parallel_map(attempt, self._working, len(self._working)), strict=True):
            if isinstance(outcome, Error):
                why = "answered wrongly" if isinstance(outcome, IntegrityError) else "gave no answer"
                passed_over[self._mandate.posts[node].url] = f"{why} ({outcome})"
            else:
                answers[node] = outcome
        self._working = list(answers)
        if len(answers) < self._delegation.threshold:
            causes = "; ".join(f"{url} {why}" for url, why in passed_over.items())
            raise Unavailable(
                f"the move takes {self._delegation.threshold} nodes and only {len(answers)} are left: {causes}. "
                "Start more nodes, or have the owner run `pdpstore member resume`"
            )
        return answers
