"""Checking blocks against their signed digests, for an auditor that reads the data itself and so needs no proof.

Unlike the rest of this package, the auditor relies on this module. It runs only in the auditor's own process,
or on the auditor's own Dask workers.
"""

from pdpstore.errors import Error
from pdpstore.protocol.messages import Challenge
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.prover.block_reader import BlockReader
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import key_text
from pdpstore.records.stripes import is_spread
from pdpstore.records.tag_tables import block_digest
from pdpstore.util import process_pool
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.handle import Handle
from pdpstore.verifier.verdict import Proven

_WORTH_A_THREAD = 32 << 10
"""Smaller blocks are hashed faster than the interpreter's lock changes hands."""
_BATCHES_AT_ONCE = 8


class DigestCheck:
    """Lives for one audit, so that no earlier audit's records answer for the store."""

    def __init__(self, handle: Handle) -> None:
        self._prover = Prover(handle)

    def __call__(self, challenge: Challenge) -> tuple[dict[int, Proven], int]:
        """The evidence for each position whose block and tag table are the signed ones, and the bytes read."""
        try:
            return self._evidence(challenge)
        except Error:  # the proof that follows says what is wrong
            return {}, 0

    def _evidence(self, challenge: Challenge) -> tuple[dict[int, Proven], int]:
        prepared = self._prover.prepare(challenge)
        reader = prepared.block_reader
        state = prepared.view.state
        # No signed hash covers a tag that was moved to another key, so only a proof can check it.
        targets = [one for one in prepared.targets if state.tag_key_of(one.run) == one.run.tag_key]
        reader.load_tags([] if is_spread(state.roster) else targets)
        targets = [one for one in targets if one.position in reader.tags and one.position not in reader.declared]
        store = self._prover.handle.store
        is_large = sum(one.end - one.start for one in targets) > _WORTH_A_THREAD * len(targets)
        width = max(width_for(store), process_pool.cores() if is_large else 1)
        batches = reader.batches(targets)
        step = _BATCHES_AT_ONCE if store.traits.local else 1
        jobs = [batches[at : at + step] for at in range(0, len(batches), step)]
        evidence: dict[int, Proven] = {}
        bytes_read = 0
        for sound, size in parallel_map(lambda job: _check(reader, job), jobs, width):
            evidence |= sound
            bytes_read += size
        return evidence, bytes_read


def _check(reader: BlockReader, batches: list[list[SampledBlock]]) -> tuple[dict[int, Proven], int]:
    sound: dict[int, Proven] = {}
    bytes_read = 0
    for batch in batches:
        if reader.outages.is_hopeless(batch[0].key):
            continue
        try:
            with reader.handle.store.read(key_text(batch[0].key), batch[0].start, batch[-1].end) as reading:
                for target in batch if reading.info.size == batch[0].pick.listing.shape.size else ():
                    data = reading.read(target.end - target.start)
                    bytes_read += len(data)
                    if evidence := check_digest(target.pick, data, *reader.signed_digest(target)):
                        sound[target.position] = evidence
            reader.outages.note(batch[0].key, answered=True)
        except Error as error:  # the proof that follows says what is wrong
            reader.outages.note(batch[0].key, answered=getattr(error, "status", "") != "unreachable")
    return sound, bytes_read


def check_digest(pick: Pick, data: bytes, key: bytes, signed_digest: bytes) -> Proven | None:
    """For bytes that this very process has read, and a digest from a table whose signed hash it has verified."""
    return Proven([pick]) if block_digest(key, data) == signed_digest else None
