"""What all commands share: options, exit codes, output and progress."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, Protocol, TextIO

import typer

import pdpstore
from pdpstore.cli import verbosity
from pdpstore.errors import Error, IntegrityError, UsageError
from pdpstore.util.advice import with_vault
from pdpstore.util.text import printable

DONE = 0
DAMAGED = 1
WRONG = 2
UNSURE = 3
INTERRUPTED = 130
EXIT_CODES = {"intact": DONE, "damaged": DAMAGED, "inconclusive": UNSURE}

subject: ContextVar[str] = ContextVar("pdpstore_subject", default="")
"""The vault that the command has opened, for the commands that its advice names."""
json_begun: ContextVar[bool] = ContextVar("pdpstore_json_begun", default=False)
"""Whether standard output already holds JSON, which a document about an interruption would spoil."""

VaultOrKey = Annotated[str, typer.Argument(metavar="VAULT[/key]", envvar="PDPSTORE_VAULT")]
VaultPlace = Annotated[
    str,
    typer.Argument(
        metavar="VAULT",
        envvar="PDPSTORE_VAULT",
        help="A folder, s3://bucket[/prefix] or minio://host:port/bucket[/prefix].",
    ),
]
Endpoint = Annotated[str | None, typer.Option("--endpoint-url", metavar="URL", help="The S3 endpoint, if not AWS.")]
Profile = Annotated[str | None, typer.Option("--profile", metavar="NAME", help="The AWS profile to use.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def group(completion: bool = False) -> typer.Typer:
    # Plain help starts faster, and a pretty traceback could print secrets.
    return typer.Typer(
        no_args_is_help=True,
        add_completion=completion,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def open_vault(
    place: str, endpoint_url: str | None, profile: str | None, bwlimit: int | None = None
) -> "pdpstore.Vault":
    subject.set(place)  # opening may already warn or fail
    vault = pdpstore.open(place, endpoint_url=endpoint_url, profile=profile, bwlimit=bwlimit)
    subject.set(vault.place)
    return vault


def locate(place: str, endpoint_url: str | None, profile: str | None) -> "tuple[pdpstore.Vault, str]":
    """The vault that holds VAULT/key, and the key."""
    with _warning_afterwards():  # only then is it known which part of the place is the vault
        vault, key = pdpstore.locate(place, endpoint_url=endpoint_url, profile=profile)
        subject.set(vault.place)
    return vault, key


@contextmanager
def _warning_afterwards() -> Iterator[None]:
    held: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as held:
            yield
    finally:
        for one in held:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)


def exit_code(error: Error) -> int:
    return DAMAGED if isinstance(error, IntegrityError) else WRONG if isinstance(error, UsageError) else UNSURE


def _write(stream: TextIO | None, line: str) -> None:
    if stream is None:
        return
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
    tell(f"pdpstore: warning: {with_vault(line, subject.get())}")


def say_json(document: object) -> None:
    json_begun.set(True)
    print(json.dumps(document, indent=2))


class Bar(Protocol):
    """Updates a progress bar."""

    def __call__(self, advance: int = 0, *, done: int | None = None, total: int | None = None) -> None: ...


@contextmanager
def progress(label: str, total: int | None = None, *, in_bytes: bool = False) -> Iterator[Bar]:
    """A progress bar, where standard error is a terminal."""
    if not (sys.stderr and sys.stderr.isatty()) or not verbosity.is_normal():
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
