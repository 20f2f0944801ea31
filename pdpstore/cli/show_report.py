"""An audit's report as text."""

from collections.abc import Iterator

from pdpstore.api import Report, report_text
from pdpstore.cli import terminal
from pdpstore.util.advice import ADOPT_THE_REST, with_vault
from pdpstore.util.text import counted, size_text

FINDINGS_SHOWN = 50


def show(report: Report, stamp: str = "") -> None:
    terminal.say(f"{stamp}{report.vault}: {report.verdict}" + (f" ({report.scope})" if report.scope else ""))
    walked = report.coverage if report.blocks_checked + report.blocks_set_aside < report.blocks else None
    sections = {
        "found": _found(report),
        "checked": _checked(report),
        "not checked": _not_checked(report),
        "coverage": [report_text.coverage_text(walked)] if walked else [],
        "cost": _cost(report),
        "note": report.notes,
        "next": _next_steps(report),
    }
    for label, lines in sections.items():
        for at, line in enumerate(lines):
            terminal.say(
                f"  {'' if at else label:<11}  {line if report.under_grant else with_vault(line, report.vault)}"
            )


def _found(report: Report) -> Iterator[str]:
    for finding in sorted(report.findings, key=lambda finding: not finding.is_damage)[:FINDINGS_SHOWN]:
        site = finding.site and f"at {finding.site}"
        since = finding.since and f"open since {report_text.minute(finding.since)}"
        details = filter(None, [finding.key or "the vault as a whole", site, report_text.ranges_text(finding), since])
        yield f"{finding.status}: {', '.join(details)}"
    if len(report.findings) > FINDINGS_SHOWN:
        yield f"and {len(report.findings) - FINDINGS_SHOWN:,} more; --json lists them all"


def _checked(report: Report) -> Iterator[str]:
    if report.blocks_checked:
        whole = report.blocks_checked >= report.blocks
        amount = f"{report.blocks_checked:,} of {counted(report.blocks, 'block')}"
        apart = (
            "; the findings name those that failed" if any(one.key and one.is_damage for one in report.findings) else ""
        )
        yield f"{amount} in {counted(report.objects, 'object')} ({size_text(report.bytes)}){apart}"
        if report.confidence and not whole:
            rest = ", archived and expired objects apart" if report.blocks_set_aside else ""
            yield report_text.claim(report.confidence, report.damage_rate, report.confidence_by) + rest
    if report.blocks_walked:
        yield f"{counted(report.blocks_walked, 'block')} more in key order"
    if report.blocks_rechecked:
        yield f"{counted(report.blocks_rechecked, 'block')} that earlier audits had reported"
    if report.swept:
        yield "the store's listing, against the records; a listing is not a proof"


def _not_checked(report: Report) -> Iterator[str]:
    if not report.head:
        yield "any of the data: the records could not be verified"
        return
    if report.blocks and not report.confidence:
        yield "the other blocks: no confidence is claimed"
    elif report.confidence < 1 and report.blocks_checked + report.blocks_excused < report.blocks:
        rate = report_text.percent(report.damage_rate)
        yield f"the other blocks: damage to under {rate} can be missed without --full or --cover"
    if report.blocks_excused:
        yield f"{counted(report.blocks_excused, 'block')} that writers replaced during the audit"
    if report.pending:
        changes = counted(report.pending, "signed change")
        yield f"all the bytes of {changes} not yet in the log" + (
            "" if report.of_copy else "; `pdpstore sync` logs them"
        )
    if not report.swept:
        yield "whether every object is listed: there was no sweep"
    if report.untracked:
        yield counted(report.untracked, "untracked object") + ("" if report.of_copy else f"; {ADOPT_THE_REST}")


def _cost(report: Report) -> Iterator[str]:
    if report.head:
        received = (
            f", {size_text(report.bytes_received)} received" if report.bytes_received != report.bytes_read else ""
        )
        read = f"{size_text(report.bytes_read)} of data read{received}"
        took = f"{report_text.duration(report.seconds)}, " if report.started else ""
        yield f"{took}{read}, proof {report.proof_bytes:,} bytes"
        if "://" in report.vault and report.bytes_read and report.bytes_received == report.bytes_read:
            yield "that data was downloaded; to avoid it, run a prover beside the bucket: `pdpstore help lambda-bundle`"


def _next_steps(report: Report) -> list[str]:
    ordered = sorted(report.findings, key=lambda finding: not finding.is_damage)
    steps = list(dict.fromkeys(f"{finding.status}: {report_text.next_step(report, finding)}" for finding in ordered))[
        :FINDINGS_SHOWN
    ]
    if report.confidence < 1 and report.blocks_checked < report.blocks and any(f.key and f.is_damage for f in ordered):
        full = "`pdpstore audit --copy --full`" if report.of_copy else "`pdpstore audit --full`"
        steps.append(f"There may be more damage than this audit found: {full} finds all of it.")
    return steps
