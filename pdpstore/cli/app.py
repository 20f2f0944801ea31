"""The list of commands, and the one place where errors become messages and exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

import pdpstore
from pdpstore.cli import terminal, verbosity
from pdpstore.errors import Error, StatusError, from_os_error

# Each has a `register(app)`. This is the order of `--help`.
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

    Exit codes: 0 done or intact, 1 damage, 2 wrong call or set-up, 3 could not tell, 130 interrupted.
    """


def build() -> typer.Typer:
    app = terminal.group()
    app.callback()(_root)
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


def run(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings(), verbosity.for_one_command():
        warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
        try:
            _finished(typer.main.get_command(build())).main(arguments, prog_name="pdpstore")
        except SystemExit as ending:
            return terminal.UNSURE if _reader_left(ending) else int(ending.code or 0)
        except Error as error:
            return _fail(error, "--json" in arguments)
        except OSError as error:
            where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            return _fail(from_os_error(error, where), "--json" in arguments)
        except KeyboardInterrupt:
            return terminal.INTERRUPTED
        except Exception:
            # Python's own exit code for this would be 1, which here means damage.
            sys.excepthook(*sys.exc_info())
            terminal.tell("pdpstore: this is a fault in pdpstore, not in the data: please report it")
            return terminal.UNSURE
    return terminal.DONE


def _reader_left(ending: SystemExit) -> bool:
    """Typer exits with 1 on a closed pipe, and 1 here means damage."""
    return isinstance(ending.__context__, BrokenPipeError)


def _fail(error: Error, as_json: bool) -> int:
    terminal.tell(f"pdpstore: {error}")
    if as_json:
        terminal.say_json({"error": str(error), "status": error.status if isinstance(error, StatusError) else "usage"})
    return terminal.exit_code(error)
