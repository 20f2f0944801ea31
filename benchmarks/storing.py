"""The main job as a user does it, on a folder and on a real S3 server: store, read back, audit."""

import filecmp
import hashlib
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

import pdpstore
from benchmarks.measuring import GIB, MIB, PDPSTORE, command, cpu_seconds, random_file, show
from pdpstore.home.home import Home
from pdpstore.operations import open_vault
from pdpstore.vault.connection import Connection
from pdpstore.vault.tag_stream import tagged
from tests.harness.servers import minio_server


def _round_trip(name: str, place: str, large: Path, tree: Path, environment: dict[str, str]) -> dict[str, float]:
    def run(*words):
        return command(PDPSTORE, *words, environment=environment)

    out = large.parent / "out"
    run("init", place)
    costs = {
        "store_large_file": run("cp", large, f"{place}/large"),
        "read_large_file": run("cp", f"{place}/large", out / "large"),
        "sampled_audit_of_large_file": run("audit", place, "--blocks", 460),
        "store_tree": run("cp", "-r", tree, f"{place}/tree"),
        "read_tree": run("cp", "-r", f"{place}/tree", out / "tree"),
        "full_audit": run("audit", place, "--full"),
    }
    pairs = [(large, out / "large"), *((p, out / "tree" / p.relative_to(tree)) for p in tree.rglob("*") if p.is_file())]
    if not all(filecmp.cmp(*pair, shallow=False) for pair in pairs):
        raise RuntimeError("what was read is not what was stored")
    shutil.rmtree(out)
    figures = {f"{name}_{step}_seconds": cost.seconds for step, cost in costs.items()}
    return figures | {f"{name}_peak_memory_mb": max(cost.peak_mb for cost in costs.values())}


def _in_process(place: Path, home: Path) -> dict[str, float]:
    vault = pdpstore.open(place, home=home)
    vault.verify(prefix="large", blocks=1)  # start-up: imports, and parsing the powers
    audit = cpu_seconds(lambda: vault.verify(prefix="large", blocks=460), runs=5)
    handle = open_vault.open_root(place, Home(home), Connection())
    with (place / "large").open("rb") as file:
        content = file.read(256 * MIB)
    tagging = cpu_seconds(lambda: tagged(handle, handle.log.view(), content), runs=3)
    md5 = cpu_seconds(lambda: hashlib.md5(content), runs=3)
    return {"audit_460_blocks_cpu_seconds": audit, "vault_tagging_speed_over_md5": md5 / tagging}


def _start_up(scratch: Path) -> dict[str, float]:
    bare = command(sys.executable, "-c", "pass", runs=15).seconds
    return {
        "help_ms_over_bare_python": (command(PDPSTORE, "--help", runs=15).seconds - bare) * 1e3,
        "import_ms_over_bare_python": (command(sys.executable, "-c", "import pdpstore", runs=15).seconds - bare) * 1e3,
        "demo_seconds": command(PDPSTORE, "demo", environment={"PDPSTORE_HOME": str(scratch)}).seconds,
    }


def measure(quick: bool = False) -> dict[str, float]:
    """The tree is Python's own library, without installed packages and byte code."""
    with tempfile.TemporaryDirectory() as folder, minio_server(Path(folder, "server")) as server:
        scratch = Path(folder)
        library = Path(sysconfig.get_path("stdlib"))
        large = random_file(scratch / "large", 32 * MIB if quick else GIB)
        unwanted = shutil.ignore_patterns("site-packages", "__pycache__")
        tree = Path(shutil.copytree(library / "email" if quick else library, scratch / "tree", ignore=unwanted))
        sizes = [path.stat().st_size for path in tree.rglob("*") if path.is_file()]
        environment = server.environment | {"PDPSTORE_HOME": str(scratch / "home")}
        return {
            "large_file_mib": large.stat().st_size / MIB,
            "tree_files": len(sizes),
            "tree_mib": sum(sizes) / MIB,
            **_round_trip("folder", str(scratch / "vault"), large, tree, environment),
            **_round_trip("s3", f"s3://{server.new_bucket()}", large, tree, environment),
            **_in_process(scratch / "vault", scratch / "home"),
            **_start_up(scratch),
        }


if __name__ == "__main__":
    show(measure)
