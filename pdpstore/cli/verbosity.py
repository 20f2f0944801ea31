"""The -v and -q options, which every command takes before or after its name."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Annotated, Any

import typer

from pdpstore.errors import UsageError
from pdpstore.util.text import printable

_logger = logging.getLogger("pdpstore")
_chosen: set[str] = set()


class _DebugLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:  # the endpoint's own handler prints the rest
            print(printable(self.format(record)), file=sys.stderr, flush=True)


_handler = _DebugLines()
_handler.setFormatter(logging.Formatter("%(asctime)s.%(msecs)03d %(name)s: %(message)s", "%H:%M:%S"))


def is_quiet() -> bool:
    return "quiet" in _chosen


def is_normal() -> bool:
    return not _chosen


@cache
def options() -> list[Any]:
    """The two options, to add to any command. The command's function does not receive them."""
    template = typer.Typer(add_completion=False)

    @template.command()
    def command(
        verbose: Annotated[
            bool, typer.Option("--verbose", "-v", callback=_choose, help="Log each request and decision to stderr.")
        ] = False,
        quiet: Annotated[
            bool, typer.Option("--quiet", "-q", callback=_choose, help="Print no progress and no confirmations.")
        ] = False,
    ) -> None:
        pass

    made = typer.main.get_command(template).params
    for option in made:
        option.expose_value = False
    return list(made)


def _choose(option: typer.CallbackParam, given: bool) -> None:
    if not given:
        return
    _chosen.add(str(option.name))
    if len(_chosen) > 1:
        raise UsageError("-v and -q contradict each other", advice="give one of them")
    if option.name == "verbose":
        # Only our own logger: the SDKs' debug output holds credentials and content.
        _logger.setLevel(logging.DEBUG)
        _logger.addHandler(_handler)


@contextmanager
def for_one_command() -> Iterator[None]:
    """Undo both options afterwards, for callers that run several commands in one process."""
    level = _logger.level
    try:
        yield
    finally:
        _chosen.clear()
        _logger.removeHandler(_handler)
        _logger.setLevel(level)
