"""Prints, as JSON, the commands, options and Python names of whichever pdpstore runs this file."""

import importlib
import inspect
import json
from importlib.metadata import entry_points

import typer

import pdpstore
from pdpstore.cli import app

DOCUMENTED = [
    "pdpstore.server.app:create_app",
    "pdpstore.server.limits:Limits",
    "pdpstore_adapters.awscli_plugin:awscli_initialize",
    "pdpstore_adapters.contract:StoreContract",
    "pdpstore_adapters.lying_host:LyingHost",
]


def commands(command, path="pdpstore"):
    yield from (f"{path} {name}" for one in command.params for name in one.opts if name.startswith("-"))
    for name, below in getattr(command, "commands", {}).items():
        yield f"{path} {name}"
        yield from commands(below, f"{path} {name}")


def names(thing, path):
    yield path
    if inspect.isfunction(thing):
        for position, one in enumerate(inspect.signature(thing).parameters.values()):
            if one.kind is one.KEYWORD_ONLY:
                yield f"{path}({one.name}=)"
            elif one.kind is not one.VAR_KEYWORD:
                yield f"{path}({position}:{one.name})"
    elif inspect.isclass(thing) and thing.__module__.startswith("pdpstore") and path.count(":") < 2:
        yield from (f"{path} is a {base.__name__}" for base in thing.__mro__ if issubclass(base, Exception))
        for name in dir(thing):
            if not name.startswith(("_", "test_")):
                yield from names(getattr(thing, name), f"{path}:{name}")


def everything():
    yield from commands(typer.main.get_command(app.build()))
    paths = [*DOCUMENTED, *(f"pdpstore:{name}" for name in pdpstore.__all__)]
    for module in ("pdpstore.errors", "pdpstore.store", "pdpstore_adapters.pytest_plugin"):
        for name, thing in vars(importlib.import_module(module)).items():
            own = getattr(thing, "__module__", None) == module or name.isupper() or name.startswith("pdpstore_")
            paths += [f"{module}:{name}"] if own and name[0] != "_" and name != "TYPE_CHECKING" else []
    for path in paths:
        module, name = path.split(":")
        yield from names(getattr(importlib.import_module(module), name), path)
    for group in ("pdpstore.adapters", "pdpstore.wrappers", "fsspec.specs", "console_scripts", "pytest11"):
        yield from (f"{group}[{one.name}]" for one in entry_points(group=group) if one.dist.name == "pdpstore")


print(json.dumps(sorted(set(everything()))))
