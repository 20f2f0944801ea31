"""The list of commands, and the one place where errors become messages and exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Annotated, Any

import typer

import pdpstore
from pdpstore.cli import help_text, overview, terminal, verbosity
from pdpstore.errors import Error, LogRolledBack, StatusError, UsageError, from_os_error
from pdpstore.util.advice import with_vault

# Each has a `register(app)`.
_COMMAND_MODULES = (
    "demo",
    "init",
    "objects",
    "edit",
    "log",
    "adopt",
    "audit",
    "watch",
    "accept",
    "sync",
    "key",
    "serve",
    "member",
    "site",
    "setup",
)
_OPTIONS_WITH_KEYS = ("--prefix", "--include", "--exclude", "--name")


def _print_version(asked: bool) -> None:
    if asked:
        from pdpstore.api import kernel_in_use

        terminal.say(f"pdpstore {pdpstore.__version__}")
        terminal.say(
            "arithmetic: " + ("numpy" if (kernel := kernel_in_use()) == "numpy" else f"C extension ({kernel})")
        )
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Prove that data is still in S3, MinIO or a folder, without downloading it or trusting the provider.

    Exit codes: 0 done or intact, 1 damage, 2 usage or configuration error, 3 inconclusive, 130 interrupted.
    """


def _next_words(context: typer.Context, incomplete: str) -> list[str]:
    """The commands, or a command's subcommands, that may follow what has been typed after `help`."""
    typed = list(context.params.get("words") or context.args)
    names = (name.split() for name in overview.ALL_EXAMPLES)
    return [name[-1] for name in names if name[:-1] == typed and name[-1].startswith(incomplete)]


def _help(
    context: typer.Context,
    words: Annotated[list[str] | None, typer.Argument(metavar="[COMMAND]", autocompletion=_next_words)] = None,
) -> None:
    """Show a command's options and an example."""
    context.find_root().command.main([*(words or ()), "--help"], prog_name="pdpstore")


def build() -> typer.Typer:
    app = terminal.group(completion=True)
    app.callback()(_root)
    app.command("help")(_help)
    for name in _COMMAND_MODULES:
        import_module(f"pdpstore.cli.commands.{name}").register(app)
    return app


def _finished(command: Any) -> Any:
    """Give a command and those below it -v and -q, and a summary that wraps where Typer would cut it."""
    command.params += verbosity.options()
    command.short_help = (command.help or "").partition("\n")[0].partition(". ")[0].removesuffix(".") + "."
    for below in getattr(command, "commands", {}).values():
        _finished(below)
    return command


@cache
def _root_command() -> Any:
    return help_text.improved(_finished(typer.main.get_command(build())))


def run(arguments: Sequence[str] | None = None) -> int:
    arguments = _with_home_expanded(sys.argv[1:] if arguments is None else arguments)
    as_json = "--json" in arguments
    terminal.subject.set("")
    terminal.json_begun.set(False)
    with warnings.catch_warnings(), verbosity.for_one_command():
        warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
        try:
            code = _exit_code_of(arguments, as_json)
            sys.stdout.flush()
        except LogRolledBack as error:
            from pdpstore.api import AFTER_ROLLBACK

            return _fail(LogRolledBack(f"{error.cause}.", advice=AFTER_ROLLBACK), as_json)
        except Error as error:
            return _fail(error, as_json)
        except OSError as error:
            where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            return _fail(from_os_error(error, where), as_json)
        except KeyboardInterrupt:
            code = terminal.INTERRUPTED
        except Exception:
            # Python's own exit code for this would be 1, which here means damage.
            sys.excepthook(*sys.exc_info())
            terminal.tell("pdpstore: this is a fault in pdpstore, not in the data: please report it")
            return terminal.UNSURE
    if code == terminal.INTERRUPTED:
        terminal.tell("pdpstore: interrupted")
        if as_json and not terminal.json_begun.get():
            terminal.say_json({"error": "interrupted", "status": "interrupted"})
    return code


def _exit_code_of(arguments: Sequence[str], as_json: bool) -> int:
    if sys.stdout is None:
        raise UsageError("standard output is closed", advice="redirect it to /dev/null to discard the output")
    help_text.refuse_early_options(arguments)
    try:
        _root_command().main(arguments, prog_name="pdpstore")
    except SystemExit as ending:
        if isinstance(ending.__context__, BrokenPipeError):  # Typer exits with 1, which here means damage
            return terminal.UNSURE
        if as_json and ending.code == terminal.WRONG and hasattr(ending.__context__, "format_message"):
            terminal.say_json({"error": ending.__context__.format_message(), "status": "usage"})  # type: ignore[union-attr]
        return int(ending.code or 0)
    return terminal.DONE


def _with_home_expanded(arguments: Sequence[str]) -> list[str]:
    """A shell leaves `~` alone after `--option=`, in quotes and in a service's command line."""
    expanded = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        option, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        is_path = value.startswith("~/") and (option or before) not in _OPTIONS_WITH_KEYS
        expanded.append(option + equals + os.path.expanduser(value) if is_path else word)
    return expanded


def _fail(error: Error, as_json: bool) -> int:
    with suppress(OSError):  # the output itself may be what failed
        terminal.tell(f"pdpstore: {with_vault(str(error), terminal.subject.get())}")
        if as_json and sys.stdout:
            status = error.status if isinstance(error, StatusError) else "usage"
            terminal.say_json({"error": str(error), "status": status})
    return terminal.exit_code(error)
