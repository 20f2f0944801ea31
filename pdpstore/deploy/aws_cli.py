"""Configuring the AWS CLI, version 1 or 2, to load the plugin; and checking that it really does."""

import os
import re
import secrets
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from pdpstore.deploy import packages
from pdpstore.errors import UsageError
from pdpstore.home.home import Home

_PLUGIN = "pdpstore_adapters.awscli_plugin"
_LOADER = "pdpstore_aws_cli"
_LOADER_SOURCE = f"import site\n\nsite.addsitedir({{!r}})\nfrom {_PLUGIN} import awscli_initialize\n"
_SECONDS = 120


def set_up(program: str, home: Home) -> str:
    """Returns the CLI's version. If the plugin does not load, the AWS configuration is left as it was."""
    if not shutil.which(program):
        raise UsageError(f"there is no program {program!r}", advice="install the AWS CLI, or name it with --aws")
    said = _run(program, "--version")
    version = re.search(r"aws-cli/((\d+)\S*) Python/(\d+\.\d+)", said)
    if version is None:
        raise UsageError(f"{program} does not answer as the AWS CLI does: {said[-200:]}")
    settings = {"pdpstore": _PLUGIN}
    if version[2] != "1":
        settings = {"cli_legacy_plugin_path": str(_loader_folder(home, version[3])), "pdpstore": _LOADER}
    config = Path(os.environ.get("AWS_CONFIG_FILE") or "~/.aws/config").expanduser()
    before = config.read_bytes() if config.exists() else None
    other_path = _run(program, "configure", "get", "plugins.cli_legacy_plugin_path").strip()
    if other_path not in ("", settings.get("cli_legacy_plugin_path", other_path)) and os.path.isdir(other_path):
        # Other plugins are loaded from there.
        shutil.copy(Path(settings.pop("cli_legacy_plugin_path"), f"{_LOADER}.py"), other_path)
    for name, value in settings.items():
        _run(program, "configure", "set", f"plugins.{name}", value)
    token = secrets.token_hex(8)
    said = _run(program, "s3", "ls", "--endpoint-url", "http://127.0.0.1:9", PDPSTORE_PLUGIN_CHECK=token)
    if token not in said:
        if before is None:
            config.unlink(missing_ok=True)
        else:
            config.write_bytes(before)
        advice = "install pdpstore into the Python that runs it" if version[2] == "1" else "report this"
        raise UsageError(f"the plugin does not load in AWS CLI {version[1]} ({said.strip()[-200:]})", advice=advice)
    return version[1]


def _loader_folder(home: Home, python: str) -> Path:
    """Version 2 brings a Python of its own, and compiled libraries fit only one version of Python."""
    folder = home.path / "aws-cli"
    home.make_folder(folder)
    installed = Path(sysconfig.get_path("purelib"))
    if python != f"{sys.version_info.major}.{sys.version_info.minor}":
        installed = folder / f"python{python}"
        shutil.rmtree(installed, ignore_errors=True)
        packages.install(installed, packages.requirements(without=("anycrc", "boto3")), python)
    home.write(folder / f"{_LOADER}.py", _LOADER_SOURCE.format(str(installed)))
    return folder


def _run(*command: str, **variables: str) -> str:
    environment = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"} | variables
    ran = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace", timeout=_SECONDS)
    return ran.stdout + ran.stderr
