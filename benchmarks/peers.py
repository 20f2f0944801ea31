"""A sampled audit beside the tools that check by reading everything: Debian's restic and rclone, on local folders."""

import shutil
import tempfile
from pathlib import Path

from benchmarks.measuring import GIB, MIB, PDPSTORE, command, random_file, show


def _one_size(scratch: Path, files: int, each: int) -> dict[str, float]:
    data = scratch / "data"
    environment = {"PDPSTORE_HOME": str(scratch / "home"), "RESTIC_PASSWORD": "benchmark"}
    environment |= {"RESTIC_REPOSITORY": str(scratch / "restic"), "RCLONE_CONFIG": str(scratch / "rclone.conf")}

    def seconds(*words, runs=1):
        return command(*words, environment=environment, runs=runs).seconds

    for number in range(files):
        random_file(data / f"file-{number}", each)
    seconds("restic", "--no-cache", "init")
    seconds("restic", "--no-cache", "backup", data)
    restic = seconds("restic", "--no-cache", "check", "--read-data")
    shutil.rmtree(scratch / "restic")
    shutil.copytree(data, scratch / "copy")
    rclone = seconds("rclone", "check", "--download", data, scratch / "copy")
    shutil.rmtree(scratch / "copy")
    seconds(PDPSTORE, "init", data)
    seconds(PDPSTORE, "adopt", data)  # which reads it all, so that each tool starts from a page cache as warm as fits
    audit = seconds(PDPSTORE, "audit", data, runs=5)
    return {
        "restic_check": restic,
        "rclone_check": rclone,
        "full_audit": seconds(PDPSTORE, "audit", data, "--full"),
        "sampled_audit": audit,
    }


def measure(quick: bool = False) -> dict[str, float]:
    """Whole commands, by the clock. `quick` makes each GiB a 64th of that."""
    if not (shutil.which("restic") and shutil.which("rclone")):
        raise RuntimeError("this needs restic and rclone: apt-get install restic rclone")
    figures = {}
    for files in (1, 10):
        with tempfile.TemporaryDirectory() as scratch:
            found = _one_size(Path(scratch), files, 16 * MIB if quick else GIB)
        figures |= {f"{tool}_{files}_gib_seconds": seconds for tool, seconds in found.items()}
    audit = figures["sampled_audit_10_gib_seconds"]
    return figures | {
        "sampled_audit_10_gib_over_1_gib": audit / figures["sampled_audit_1_gib_seconds"],
        "restic_check_over_sampled_audit_10_gib": figures["restic_check_10_gib_seconds"] / audit,
    }


if __name__ == "__main__":
    show(measure)
