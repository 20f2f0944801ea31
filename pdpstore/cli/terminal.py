"""What all commands share: options, exit codes, output and progress."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Annotated, Protocol, TextIO

import typer

import pdpstore
from pdpstore.cli import verbosity
from pdpstore.errors import Error, IntegrityError, UsageError
from pdpstore.util.text import printable

DONE = 0
DAMAGED = 1
WRONG = 2
UNSURE = 3
INTERRUPTED = 130
EXIT_CODES = {"intact": DONE, "damaged": DAMAGED, "inconclusive": UNSURE}

VaultPlace = Annotated[
    str, typer.Argument(metavar="VAULT", help="A folder, s3://bucket[/prefix] or minio://host:port/bucket[/prefix].")
]
Endpoint = Annotated[str | None, typer.Option("--endpoint-url", metavar="URL", help="The S3 endpoint, if not AWS.")]
Profile = Annotated[str | None, typer.Option("--profile", metavar="NAME", help="The AWS profile to use.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,9})?)\s*(?:([kmgtp])(i?)b?|b?)", re.IGNORECASE)
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([smhdwy])", re.IGNORECASE)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}


def group() -> typer.Typer:
    # Plain help starts faster, and a pretty traceback could print secrets.
    return typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def open_vault(place: str, endpoint_url: str | None, profile: str | None) -> "pdpstore.Vault":
    return pdpstore.open(place, endpoint_url=endpoint_url, profile=profile)


def locate(place: str, endpoint_url: str | None, profile: str | None) -> "tuple[pdpstore.Vault, str]":
    """The vault that holds VAULT/key, and the key."""
    return pdpstore.locate(place, endpoint_url=endpoint_url, profile=profile)


def parse_size(text: str) -> int:
    """KiB and a bare K are 1,024 bytes; KB is 1,000."""
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise UsageError(f"{text!r} is not a size: write it as 4096, 256KiB or 10GB")
    decimal = not match[3] and match[0].lower().endswith("b")
    unit: int = (1000 if decimal else 1024) ** (" kmgtp".index((match[2] or " ").lower()))
    return int(float(match[1]) * unit) if "." in match[1] else int(match[1]) * unit


def parse_duration(text: str, may_be_zero: bool = False) -> float:
    """In seconds."""
    if may_be_zero and re.fullmatch(r"0+[smhd]?", text.strip()):
        return 0
    match = _DURATION.fullmatch(text.strip())
    if match is None or not float(match[1]):
        raise UsageError(f"{text!r} is not a length of time: write it as 30s, 15m, 6h, 90d, 2w or 1y")
    return float(match[1]) * _SECONDS[match[2].lower()]


def parse_share(text: str) -> float:
    """0.01 or 1%."""
    number = text.strip().removesuffix("%")
    try:
        return float(Decimal(number) / (1 if number == text.strip() else 100))
    except (ArithmeticError, ValueError):
        raise UsageError(f"{text!r} is not a share: write it as 0.01 or 1%") from None


def exit_code(error: Error) -> int:
    return DAMAGED if isinstance(error, IntegrityError) else WRONG if isinstance(error, UsageError) else UNSURE


def _write(stream: TextIO, line: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=stream.isatty())


def say(line: str = "") -> None:
    """One line of results. Whatever is in it stays text."""
    _write(sys.stdout, line)


def confirm(line: str = "") -> None:
    """One line that only says what was done, and which -q leaves out."""
    if not verbosity.is_quiet():
        say(line)


def tell(line: str) -> None:
    """One line to standard error."""
    _write(sys.stderr, line)


def warn(line: str) -> None:
    tell(f"pdpstore: warning: {line}")


def say_json(document: object) -> None:
    print(json.dumps(document, indent=2))


class Bar(Protocol):
    """Updates a progress bar."""

    def __call__(self, advance: int = 0, *, done: int | None = None, total: int | None = None) -> None: ...


@contextmanager
def progress(label: str, total: int | None = None, *, in_bytes: bool = False) -> Iterator[Bar]:
    """A progress bar, where standard error is a terminal."""
    if not sys.stderr.isatty() or not verbosity.is_normal():
        yield lambda advance=0, *, done=None, total=None: None
        return
    from rich import progress as rich
    from rich.console import Console

    amounts = (rich.DownloadColumn(True), rich.TransferSpeedColumn()) if in_bytes else (rich.MofNCompleteColumn(),)
    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        *amounts,
        rich.TimeRemainingColumn(),
    )
    with rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(printable(label), total=total)
        yield lambda advance=0, *, done=None, total=None: bars.update(
            task, advance=advance, completed=done, total=total
        )
