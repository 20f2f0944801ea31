"""The plugin for the AWS CLI, versions 1 and 2. `pdpstore setup-aws-cli` configures it."""

import importlib.util
import os
import sys
import warnings
from typing import Any

from pdpstore.errors import StoreWarning, UntrackedWarning, UsageError


def awscli_initialize(hooks: Any) -> None:
    hooks.register("session-initialized", _wrap_session)


def _wrap_session(session: Any, parsed_args: Any, **_: object) -> None:
    if getattr(parsed_args, "command", None) not in ("s3", "s3api"):
        return  # other commands need not wait for the curve and numpy to load
    from pdpstore.dropin import Home

    from .wrapper.boto3_hook import wrap

    strict = os.environ.get("PDPSTORE_STRICT", "").lower() in ("1", "true")
    wrap(session, strict=strict, home=Home())
    _keep_from_crt()
    _show_warnings_plainly()
    if token := os.environ.get("PDPSTORE_PLUGIN_CHECK"):
        importlib.import_module("pdpstore.scheme.tags")  # its compiled libraries must load in this interpreter
        print(token)
        raise SystemExit(0)


def _keep_from_crt() -> None:
    """The CRT transfer client makes requests of its own, which no wrapper sees."""
    if importlib.util.find_spec("awscli.customizations.s3.factory"):
        from awscli.customizations.s3.factory import TransferManagerFactory

        if not hasattr(TransferManagerFactory, "_create_crt_transfer_manager"):
            return
        if not hasattr(TransferManagerFactory, "_compute_transfer_client_type"):
            raise UsageError("this AWS CLI chooses its transfer client in a way that the plugin does not know")
        TransferManagerFactory._compute_transfer_client_type = lambda *_, **__: "classic"


def _show_warnings_plainly() -> None:
    from pdpstore.dropin import printable

    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, UntrackedWarning | StoreWarning):
            print(f"warning: pdpstore: {printable(str(message))}", file=sys.stderr)
        else:
            usual(message, category, *where, **options)

    warnings.showwarning = show
