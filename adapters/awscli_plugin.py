"""For the AWS CLI, version 1: `aws configure set plugins.pdpstore pdpstore_adapters.awscli_plugin`."""

import os
import sys
import warnings
from typing import Any

from pdpstore.errors import StoreWarning, UntrackedWarning


def awscli_initialize(hooks: Any) -> None:
    hooks.register("session-initialized", _wrap_session)


def _wrap_session(session: Any, parsed_args: Any, **_: object) -> None:
    if getattr(parsed_args, "command", None) not in ("s3", "s3api"):
        return  # other commands need not wait for the curve and numpy to load
    from pdpstore.dropin import Home

    from .wrapper.boto3_hook import wrap

    wrap(session, strict=os.environ.get("PDPSTORE_STRICT", "").lower() in ("1", "true"), home=Home())
    _show_warnings_plainly()


def _show_warnings_plainly() -> None:
    from pdpstore.dropin import printable

    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, UntrackedWarning | StoreWarning):
            print(f"warning: pdpstore: {printable(str(message))}", file=sys.stderr)
        else:
            usual(message, category, *where, **options)

    warnings.showwarning = show
