"""A folder that holds pdpstore and its dependencies, for another Python version or platform."""

import importlib.metadata
import importlib.util
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from pdpstore.errors import Unavailable


def requirements(extras: Sequence[str] = (), without: Sequence[str] = ()) -> list[str]:
    wanted = []
    for line in importlib.metadata.requires("pdpstore") or ():
        requirement, _, marker = line.partition(";")
        is_wanted = not marker or any(f'extra == "{extra}"' in marker for extra in extras)
        if is_wanted and re.split(r"[^\w-]", requirement)[0] not in without:
            wanted.append(requirement.strip())
    return wanted


def install(folder: Path, wanted: Sequence[str], python: str, platforms: Sequence[str] = ()) -> None:
    """Dependencies come as wheels through pip. pdpstore itself is copied from this installation."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:"]
    command += ["--target", str(folder), "--python-version", python, *(f"--platform={name}" for name in platforms)]
    ran = subprocess.run([*command, *wanted], capture_output=True, text=True, errors="replace")
    if ran.returncode:
        cause = ran.stderr.strip().rpartition("\n")[2]
        raise Unavailable(f"pip could not get the wheels for Python {python} ({cause})", advice="check pip's index")
    shutil.rmtree(folder / "bin", ignore_errors=True)
    for package in ("pdpstore", "pdpstore_adapters"):
        spec = importlib.util.find_spec(package)
        assert spec and spec.origin
        unportable = shutil.ignore_patterns("__pycache__", "*.so", "*.pyd", "*.c")
        shutil.copytree(Path(spec.origin).parent, folder / package, ignore=unportable)
    own = importlib.metadata.distribution("pdpstore")
    described = folder / f"pdpstore-{own.version}.dist-info"
    described.mkdir()
    (described / "METADATA").write_text(f"Metadata-Version: 2.1\nName: pdpstore\nVersion: {own.version}\n", "utf-8")
    (described / "entry_points.txt").write_text(own.read_text("entry_points.txt") or "", "utf-8")
