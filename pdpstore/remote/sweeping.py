"""An auditor's sweep as many short requests. Their replies are joined, so the audit and its receipt see one."""

import time
from collections.abc import Callable

from msgspec import structs

from pdpstore.errors import RecordsDamaged, Unavailable
from pdpstore.protocol.messages import UNSUPPORTED
from pdpstore.protocol.sweeps import MAX_SWEEP_FINDINGS, SweepPartRequest, SweepRequest, Swept, SweptPart
from pdpstore.records.codec import from_file, to_file
from pdpstore.store import give_up_at

MAX_PARTS = 1_000_000
_COUNTS = ("untracked", "unexamined", "unconfirmed", "bytes_read")
_MOST_BYTES = 2 << 30
_MOST_SECONDS = 86_400


def in_parts(request: bytes, ask: Callable[[bytes], bytes]) -> bytes | None:
    """The reply to a sweep's request; None if the endpoint can only answer that in one go."""
    wanted = from_file(request, SweepRequest, "the request")
    total = Swept((), 0, (), 0, 0, 0)
    cursor = b""
    deadline = min(time.monotonic() + _MOST_SECONDS, give_up_at.get())
    for _ in range(MAX_PARTS):
        rest = structs.replace(wanted, read_limit=max(min(wanted.read_limit, _MOST_BYTES) - total.bytes_read, 0))
        reply = ask(to_file(SweepPartRequest(wanted.vault, rest, cursor)))
        try:
            part = SweptPart(None) if reply == UNSUPPORTED else from_file(reply, SweptPart, "the prover's reply")
        except RecordsDamaged as error:
            raise Unavailable(str(error)) from None
        if part.swept is None:
            return None
        total = _joined(total, part.swept)
        if not part.cursor:
            return to_file(total)
        if part.cursor <= cursor or time.monotonic() > deadline:
            break
        cursor = part.cursor
    raise Unavailable(
        "the endpoint's sweep did not come to an end in time", advice="audit by --prefix, or with --no-sweep"
    )


def _joined(one: Swept, other: Swept) -> Swept:
    sightings = one.sightings + other.sightings
    counts = {name: getattr(one, name) + getattr(other, name) for name in _COUNTS}
    counts["unexamined"] += len(sightings[MAX_SWEEP_FINDINGS:])
    pending = (one.pending + other.pending)[:MAX_SWEEP_FINDINGS]
    return Swept(sightings[:MAX_SWEEP_FINDINGS], pending=pending, **{name: min(n, 2**62) for name, n in counts.items()})
