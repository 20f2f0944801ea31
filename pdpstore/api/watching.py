"""Scheduled audits. This module is apart from `pdpstore.api` because it loads the metrics library."""

from collections.abc import Sequence

from pdpstore.adopt.options import AdoptOptions
from pdpstore.api.audits import AuditSource
from pdpstore.audit.options import AuditOptions
from pdpstore.watch.alerts import Command, Hook, Webhook
from pdpstore.watch.loop import Output, Rounds


def watcher(
    sources: Sequence[AuditSource],
    options: AuditOptions,
    output: Output,
    *,
    overdue: float,
    adopt: AdoptOptions | None = None,
    webhooks: Sequence[str] = (),
    commands: Sequence[str] = (),
    metrics_file: str | None = None,
) -> Rounds:
    """Set up what `pdpstore watch` runs. Call `once()` or `keep_going(period, metrics_address)` on the result."""
    hooks: list[Hook] = [*map(Webhook, webhooks), *map(Command, commands)]
    return Rounds([source.resolve for source in sources], options, adopt, overdue, hooks, metrics_file, output)
