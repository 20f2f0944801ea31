"""Writes docs/commands.md from the command line's own help: `python -m tests.docs.command_page`."""

from pathlib import Path

import typer

from pdpstore.cli import app, overview

PAGE = Path(__file__).parents[2] / "docs/commands.md"
_EVERYWHERE = ("--endpoint-url", "--profile", "--json")
_INTRODUCTION = """# Commands

This page is generated from the command line's help. Most commands also take `--endpoint-url URL`, `--profile NAME`,
`--json`, `-v` and `-q`.
"""


def _described(name, command):
    if below := getattr(command, "commands", None):
        return "".join(_described(f"{name} {word}", one) for word, one in below.items())
    arguments = [one.metavar or one.name.upper() for one in command.params if one.param_type_name == "argument"]
    options = [one for one in command.params if one.param_type_name == "option" and not one.hidden]
    lines = [f"\n### {' '.join([name, *arguments])}\n\n{command.help}\n\n"]
    for option in (one for one in options if one.opts[0] not in _EVERYWHERE):
        default = f" Default: {option.default}." if option.default and option.show_default else ""
        lines.append(f"- `{' '.join(filter(None, [option.opts[0], option.metavar]))}`: {option.help}{default}\n")
    return "".join(lines).rstrip() + "\n"


def text():
    commands = typer.main.get_command(app.build()).commands
    groups = overview.GROUPS.items()
    return _INTRODUCTION + "".join(
        f"\n## {title}\n" + "".join(_described(name, commands[name]) for name in names) for title, names in groups
    )


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
