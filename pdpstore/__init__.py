"""Prove that data is still in S3, MinIO or a folder, without downloading it and without trusting the provider."""

import logging
from typing import TYPE_CHECKING

from pdpstore.errors import (
    AlreadyExists,
    Error,
    IntegrityError,
    LimitError,
    NoKey,
    NotFound,
    NoVault,
    StoreWarning,
    Unavailable,
    UntrackedWarning,
    UsageError,
)

if TYPE_CHECKING:
    from pdpstore.api import (
        BucketSettings,
        Finding,
        Report,
        Status,
        Vault,
        audit_copy,
        audit_grants,
        copy,
        flush,
        forget,
        identity,
        import_key,
        init,
        join,
        locate,
        open,
        relocate,
        settings,
        verify_receipt,
        wrap,
    )

logging.getLogger(__name__).addHandler(logging.NullHandler())

__version__ = "0.1.0"
__all__ = [
    "AlreadyExists",
    "BucketSettings",
    "Error",
    "Finding",
    "IntegrityError",
    "LimitError",
    "NoKey",
    "NoVault",
    "NotFound",
    "Report",
    "Status",
    "StoreWarning",
    "Unavailable",
    "UntrackedWarning",
    "UsageError",
    "Vault",
    "audit_copy",
    "audit_grants",
    "copy",
    "flush",
    "forget",
    "identity",
    "import_key",
    "init",
    "join",
    "locate",
    "open",
    "relocate",
    "settings",
    "verify_receipt",
    "wrap",
]


def __getattr__(name: str) -> object:
    """The curve and numpy load at first use, so that importing pdpstore costs next to nothing."""
    if name not in __all__:
        raise AttributeError(f"module 'pdpstore' has no attribute {name!r}")
    from pdpstore import api

    return getattr(api, name)
