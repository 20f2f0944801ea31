"""Set up an audit with what a home remembers of earlier audits."""

from collections.abc import Callable, Sequence

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.run import Audit
from pdpstore.audit.subject import Subject
from pdpstore.home.home import Home
from pdpstore.protocol.messages import Channel
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins, Pins
from pdpstore.records.signatures import vault_id
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.journal import Journal
from pdpstore.verifier.verification import Verification

MakeAuditor = Callable[[Channel, bytes, Pins, Sequence[Pin | ExpectedHead]], Auditor]


def prepare(
    subject: Subject,
    home: Home | None,
    options: AuditOptions,
    progress: Progress | None = None,
    *,
    site: str = "",
    auditor: MakeAuditor = Auditor,
    lanes: int = 1,
) -> Audit:
    """An audit that goes on from this home's earlier ones, and leaves its findings and its walk for the next."""
    channel = subject.channel()
    verification = Verification(
        lambda also_pinned: auditor(channel, subject.owner, home or NoPins(), also_pinned),
        options,
        subject.also_pinned,
        subject.check_head,
        Journal(home, vault_id(subject.owner), site, subject.endpoint) if home else None,
        site or subject.prover,
        subject.beside,
    )
    audit = Audit(subject.name, verification, options, progress, lanes)
    audit.use_digests(subject.digests() if subject.digests else None)
    return audit
