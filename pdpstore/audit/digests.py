"""Walking over blocks without proofs, where the auditor reads the data itself."""

from collections.abc import Collection, Sequence

from pdpstore.audit.auditor import Auditor
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, Challenge
from pdpstore.protocol.sampled_blocks import Pick
from pdpstore.verifier.subject import CheckDigests


class Digests:
    """Settles what digests can. All other blocks are left for a proof, which also says what is wrong with them."""

    def __init__(self, check: CheckDigests, keys_to_prove: Collection[bytes]) -> None:
        self._check = check
        self._keys_to_prove = keys_to_prove
        self.ranks_to_prove: set[int] = set()

    def settle(self, auditor: Auditor, ranks: Sequence[int]) -> dict[int, Pick]:
        """Returns the ranks that are settled."""
        head = auditor.state.pin
        wanted = [rank for rank in ranks if rank not in self.ranks_to_prove]
        settled = {}
        for first in range(0, len(wanted), MAX_CHALLENGE_BLOCKS):
            some = tuple(wanted[first : first + MAX_CHALLENGE_BLOCKS])
            sound, size = self._check(
                Challenge(auditor.vault, head.number, head.hash, auditor.scope, bytes(32), 0, some)
            )
            auditor.tally.bytes_read += size
            for position, evidence in sound.items():
                if evidence.picks[0].listing.key not in self._keys_to_prove:
                    auditor.ledger.ask(evidence.picks, [some[position]])
                    auditor.ledger.credit(evidence)
                    settled[some[position]] = evidence.picks[0]
        return settled
