"""The options that `audit`, `watch` and `report` share, and the audit targets that they name."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal, typed_values
from pdpstore.errors import LimitError, UsageError
from pdpstore.util.text import counted, read_text

if TYPE_CHECKING:
    from pdpstore.api import AuditOptions, AuditSource

MAX_KEY_LIST_BYTES = 64 << 20
_MAX_KEY_LIST_LINES = 1 << 20
_SMALL_SAMPLE = 10


def _block_count(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        hint = f". To detect damage to {text} of the data, use --damage {text}" if text.endswith("%") else ""
        raise typer.BadParameter(f"{text!r} is not a whole number, such as 500{hint}") from None


Vaults = Annotated[list[str] | None, typer.Argument(metavar="VAULT...", help="Folders, s3:// or minio:// places.")]
Grants = Annotated[list[str] | None, typer.Option("--grant", metavar="FILE...", help="Audit under these grants.")]
Provers = Annotated[
    list[str] | None, typer.Option("--prover", metavar="URL", help="The audit endpoint: one for all, or one for each.")
]
ExpectHead = Annotated[str | None, typer.Option(metavar="NUMBER:HASH", help="A commit that the log must hold.")]
MaxAge = Annotated[str | None, typer.Option(metavar="TIME", help="Report inconclusive if the latest commit is older.")]
CaFile = Annotated[str | None, typer.Option(metavar="FILE", help="Certificates to trust for the endpoint.")]
Timeout = Annotated[
    str | None, typer.Option(metavar="TIME", help="How long to wait for each of the endpoint's replies.")
]
Confidence = Annotated[str, typer.Option(metavar="SHARE", help="The chance of detecting damage of the rate below.")]
Damage = Annotated[str, typer.Option(metavar="SHARE", help="The smallest share of damaged data to detect.")]
Bandwidth = Annotated[
    str | None, typer.Option("--bwlimit", metavar="RATE", help="Limit the read rate, such as 10MiB/s.")
]
Blocks = Annotated[int | None, typer.Option(metavar="N", parser=_block_count, help="Check this many blocks instead.")]
Prefix = Annotated[str, typer.Option(metavar="P", help="Only keys with this prefix.", show_default=False)]
KeyList = Annotated[str | None, typer.Option("--keys", metavar="FILE", help="Only the keys in this file, one a line.")]
Sites = Annotated[list[str] | None, typer.Option("--site", metavar="PLACE", help="Only this site; may be repeated.")]
NoSweep = Annotated[bool, typer.Option("--no-sweep", help="Do not compare the listing with the records.")]
SkipClass = Annotated[
    list[str] | None, typer.Option(metavar="CLASS", help="Read no object of this storage class; may be repeated.")
]
Local = Annotated[bool, typer.Option("--local", help="Read the data here, and not at the recorded prover.")]
MaxBytes = Annotated[str | None, typer.Option(metavar="SIZE", help="Read no more data than this from each vault.")]
MaxTime = Annotated[str | None, typer.Option(metavar="TIME", help="Stop auditing a vault after about this long.")]
Cover = Annotated[
    str | None, typer.Option(metavar="TIME", help="Also check blocks in order, so that all are checked in this period.")
]


def seconds(text: str | None) -> float | None:
    return None if text is None else typed_values.parse_duration(text)


def options(key_list: str | None, max_bytes: str | None, max_time: str | None, cover: str | None) -> "AuditOptions":
    """The options that are typed as text."""
    from pdpstore.api import AuditOptions

    return AuditOptions(
        keys=None if key_list is None else _keys_in(key_list),
        trim_keys=True,
        max_bytes=None if max_bytes is None else typed_values.parse_size(max_bytes),
        max_seconds=seconds(max_time),
        cover=seconds(cover),
    )


def with_sample(options: "AuditOptions", confidence: str, damage: str, blocks: int | None) -> "AuditOptions":
    options = replace(
        options,
        confidence=typed_values.parse_share(confidence, "--confidence"),
        damage=typed_values.parse_share(damage, "--damage"),
    )
    if blocks is None and options.sample_size(10**9) < _SMALL_SAMPLE:
        terminal.warn(
            f"--confidence {options.confidence:.0%} with --damage {options.damage:.0%} needs only a tiny sample, "
            "which shows little. For one per cent, write 1%."
        )
    if blocks is not None and 0 < blocks < _SMALL_SAMPLE:
        terminal.warn(f"a sample of {counted(blocks, 'block')} detects only the loss of much of the vault")
    return replace(options, blocks=blocks)


def _keys_in(path: str) -> list[str]:
    """Spaces may be part of a key, so only blank lines are dropped."""
    text = read_text(path, MAX_KEY_LIST_BYTES)
    if text.count("\n") > _MAX_KEY_LIST_LINES:
        raise LimitError(f"{path} has more than {_MAX_KEY_LIST_LINES:,} lines", advice="split the list")
    keys = [line for line in text.split("\n") if line.strip()]
    if not keys:
        raise UsageError(f"{path} names no key: write one on each line")
    return keys


@dataclass(frozen=True)
class Sources:
    """The vaults and grants that a command names, as they were typed."""

    vaults: Sequence[str] | None
    grants: Sequence[str] | None
    provers: Sequence[str] | None
    expect_head: str | None
    max_age: str | None
    ca_file: str | None
    timeout: str | None
    endpoint_url: str | None
    profile: str | None

    def split(self) -> tuple[list[str], list[str]]:
        """Vaults and grants. Of `--grant a b c`, the parser takes only the first for the option's."""
        words = list(dict.fromkeys(self.vaults or ()))
        files = [word for word in words if self.grants and "://" not in word and not os.path.isdir(word)]
        vaults = [word for word in words if word not in files]
        grants = [*(self.grants or ()), *files]
        if not vaults and not grants:
            vaults = [os.environ.get("PDPSTORE_VAULT", "")]
        if vaults == [""]:
            raise UsageError("name a vault, or a grant with --grant FILE")
        return vaults, grants

    def each(self, local: bool = False, bwlimit: str | None = None) -> list["AuditSource"]:
        """One source for each vault or grant, with its provers."""
        from pdpstore.api import AuditSource, TargetOptions

        vaults, grants = self.split()
        if len(vaults) == 1 and not grants:
            terminal.subject.set(vaults[0])
        shared = TargetOptions(
            provers=self.provers or (),
            expect_head=self.expect_head,
            max_age=seconds(self.max_age),
            ca_file=self.ca_file,
            timeout=seconds(self.timeout),
        )
        sources = [
            AuditSource(
                place=vault,
                endpoint_url=self.endpoint_url,
                profile=self.profile,
                local=local,
                bwlimit=typed_values.parse_rate(bwlimit),
            )
            for vault in vaults
        ]
        sources += [AuditSource(grant=Path(grant)) for grant in grants]
        shares = shared.for_each(len(sources))
        return [replace(source, target=share) for source, share in zip(sources, shares, strict=True)]
