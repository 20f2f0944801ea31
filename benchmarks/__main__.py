"""Runs the benchmarks, and writes the manual's pages of figures and their plots."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import pages, plots

ROOT = Path(__file__).parent.parent
NAMES = [
    "machine",
    "scheme",
    "storing",
    "speed",
    "growth",
    "dropin",
    "writers",
    "editing",
    "endpoint",
    "teams",
    "sites",
    "detection",
    "skewed",
    "adopting",
    "following",
    "manifests",
    "serverless",
    "asynchronous",
]

# The first two force a slower BLAS kernel; the last makes every command compile the package anew.
_DISTORTING = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE")


def measured(name: str, quick: bool) -> str:
    """In a process of its own, so that no benchmark inherits another's caches or memory."""
    environment = {variable: value for variable, value in os.environ.items() if variable not in _DISTORTING}
    python = os.environ.get("PDPSTORE_TEST_ASYNC_PYTHON") if name == "asynchronous" else None
    command = [python or sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * quick]
    return subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=NAMES, default=NAMES, help="keep the others' last figures")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs; writes no page")
    options = parser.parse_args()
    kept = ROOT / "build" / "benchmarks"
    kept.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        began = time.monotonic()
        figures = measured(name, options.quick)
        print(f"{name}, in {time.monotonic() - began:.0f} s: {figures}", flush=True)
        if not options.quick:
            (kept / f"{name}.json").write_text(figures)
    if options.quick:
        return
    everything = {path.stem: json.loads(path.read_text()) for path in kept.glob("*.json")}
    pages.write(everything, ROOT / "docs")
    if everything.keys() >= {"detection", "endpoint", "teams", "sites"}:
        plots.draw(everything, ROOT / "docs" / "plots")


if __name__ == "__main__":
    main()
