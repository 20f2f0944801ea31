"""What the figures were measured on, and with which versions."""

import os
import platform
import re
import subprocess
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import numpy
import psutil
from threadpoolctl import threadpool_info

from benchmarks.measuring import GIB, show


def _version_of(tool: str) -> str:
    return subprocess.run([tool, "version"], capture_output=True, text=True, check=True).stdout.split()[1]


def measure(quick: bool = False) -> dict[str, object]:
    processor = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    blas = [f"{pool['internal_api']} {pool.get('architecture')}" for pool in threadpool_info()]
    return {
        "date": datetime.now(UTC).date().isoformat(),
        "processor": processor[1] if processor else platform.machine(),
        "cores": os.cpu_count(),
        "memory_gib": psutil.virtual_memory().total / GIB,
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "blas_kernel": ", ".join(blas),
        "boto3": version("boto3"),
        "minio": subprocess.check_output(["minio", "--version"], text=True).split()[2],
        "restic": _version_of("restic"),
    }


if __name__ == "__main__":
    show(measure)
