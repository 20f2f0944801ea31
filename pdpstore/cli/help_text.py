"""What pdpstore adds to Typer's help and usage errors: the overview, examples, and hints for common slips."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from pdpstore.cli import overview
from pdpstore.errors import UsageError

_OTHER_TOOLS_NAMES = {"verify": "audit", "check": "audit", "fsck": "audit", "scrub": "audit"}
_AFTER_THE_COMMAND = ("--json", "--endpoint-url", "--profile")


def improved(root: Any) -> Any:
    def format_commands(context: object, formatter: Any) -> None:
        for title, names in overview.GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name, root.commands[name].short_help) for name in names])

    resolve = root.resolve_command

    def resolve_command(context: Any, words: list[str]) -> Any:
        if words[0] in _OTHER_TOOLS_NAMES and not context.resilient_parsing:
            context.fail(f"No such command {words[0]!r}. Did you mean {_OTHER_TOOLS_NAMES[words[0]]!r}?")
        return resolve(context, words)

    root.format_commands = format_commands
    root.resolve_command = resolve_command
    root.epilog = "`pdpstore help COMMAND` shows a command's options and an example."
    for name, command in root.commands.items():
        _describe(name, command)
    return root


def _describe(name: str, command: Any) -> None:
    command.epilog = f"\b\nExample:\n  {overview.ALL_EXAMPLES[name]}"
    for parameter in command.params:
        if parameter.param_type_name == "argument" and parameter.metavar:
            _show_as_written(parameter)
    for word, below in getattr(command, "commands", {}).items():
        _describe(f"{name} {word}", below)


def _show_as_written(argument: Any) -> None:
    """Typer adds its own brackets, dots and Python type to a metavar, differently in each version."""
    name = argument.metavar
    usage = name if argument.required or re.fullmatch(r"\[.*\]", name) else f"[{name}]"
    help_record = argument.get_help_record
    argument.get_usage_pieces = lambda context: [usage]
    argument.get_help_record = lambda context: (record := help_record(context)) and (name, record[1])


def refuse_early_options(arguments: Sequence[str]) -> None:
    """The AWS CLI takes these before the command too, and Typer would only say that there is no such option."""
    leading = [word.partition("=")[0] for word in takewhile(lambda word: word.startswith("-"), arguments)]
    for option in leading:
        if option in _AFTER_THE_COMMAND:
            raise UsageError(f"{option} belongs to a command", advice=f"put {option} after the command's name")
