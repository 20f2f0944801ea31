"""The public Python interface. The command line and `import pdpstore` both go through these names."""

from pdpstore.adopt.options import AdoptOptions
from pdpstore.adopt.result import Adopted, Estimate, Remark
from pdpstore.api.audits import AuditSource, audit_copy, audit_grants, audit_sources, history_page, verify_receipt
from pdpstore.api.copying import copy
from pdpstore.api.home import (
    Identity,
    ImportedKey,
    forget,
    identity,
    import_key,
    protect_identity,
    public_identity,
    relocate,
    settings,
)
from pdpstore.api.objects import TrackedObject
from pdpstore.api.opening import create, flush, init, join, join_as, locate, open, wrap
from pdpstore.api.sharing import GrantInfo, grant_info, read_nodes
from pdpstore.api.status import Status
from pdpstore.api.vault import Vault
from pdpstore.audit import report_text
from pdpstore.audit.findings import AFTER_ROLLBACK
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report import Report
from pdpstore.history.events import ACTIONS, UPKEEP, Event
from pdpstore.home.bucket_settings import BucketSettings
from pdpstore.home.passphrases import new as new_passphrase
from pdpstore.home.private_files import write_private
from pdpstore.operations.audit_targets import TargetOptions
from pdpstore.operations.create_vault import Plan
from pdpstore.remote.receipts import Recorder
from pdpstore.repair.repair import Repaired
from pdpstore.scheme.kernel import in_use as kernel_in_use
from pdpstore.teams.revoke import Revoked
from pdpstore.teams.trace import Written
from pdpstore.verifier.open_findings import Finding
from pdpstore.verifier.verdict import combined

__all__ = [
    "ACTIONS",
    "AFTER_ROLLBACK",
    "UPKEEP",
    "AdoptOptions",
    "Adopted",
    "AuditOptions",
    "AuditSource",
    "BucketSettings",
    "Estimate",
    "Event",
    "Finding",
    "GrantInfo",
    "Identity",
    "ImportedKey",
    "Plan",
    "Recorder",
    "Remark",
    "Repaired",
    "Report",
    "Revoked",
    "Status",
    "TargetOptions",
    "TrackedObject",
    "Vault",
    "Written",
    "audit_copy",
    "audit_grants",
    "audit_sources",
    "combined",
    "copy",
    "create",
    "flush",
    "forget",
    "grant_info",
    "history_page",
    "identity",
    "import_key",
    "init",
    "join",
    "join_as",
    "kernel_in_use",
    "locate",
    "new_passphrase",
    "open",
    "protect_identity",
    "public_identity",
    "read_nodes",
    "relocate",
    "report_text",
    "settings",
    "verify_receipt",
    "wrap",
    "write_private",
]
