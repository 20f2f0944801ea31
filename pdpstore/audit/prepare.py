"""Set up an audit with what a home remembers of earlier audits."""

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.run import Audit
from pdpstore.home.home import Home
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verification import MakeChallenger, Verification


def prepare(
    subject: Subject,
    home: Home | None,
    options: AuditOptions,
    progress: Progress | None = None,
    *,
    site: str = "",
    auditor: MakeChallenger[Auditor] = Auditor,
    lanes: int = 1,
) -> Audit:
    """An audit that goes on from this home's earlier ones, and leaves its findings and its walk for the next."""
    verification = Verification(subject, home, options, auditor, site)
    audit = Audit(subject.name, verification, options, progress, lanes)
    audit.use_digests(subject.digests() if subject.digests else None)
    return audit
