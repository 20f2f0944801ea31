"""The memory of `adopt --manifest`, against the number of files that the manifest lists."""

import hashlib
import json
import tempfile
from pathlib import Path

from benchmarks.measuring import PDPSTORE, command, show


def _peak_memory(scratch: Path, count: int) -> dict[str, float]:
    vault = scratch / "vault"
    digests = {}
    for number in range(count):
        key = f"v1/content/{number % 1000}/{number}"
        (vault / key).parent.mkdir(parents=True, exist_ok=True)
        (vault / key).write_text(key)
        digests[hashlib.sha256(key.encode()).hexdigest()] = [key]
    manifests = {"sha256sum": scratch / "SHA256SUMS", "ocfl": scratch / "inventory.json"}
    manifests["sha256sum"].write_text("".join(f"{digest}  {key}\n" for digest, (key,) in digests.items()))
    manifests["ocfl"].write_text(json.dumps({"digestAlgorithm": "sha256", "manifest": digests}))
    figures: dict[str, float] = {"files": count}
    for name, manifest in manifests.items():
        home = {"PDPSTORE_HOME": str(scratch / name)}
        command(PDPSTORE, "init", vault, "--records", scratch / f"{name}-records", environment=home)
        figures[f"{name}_mb"] = command(PDPSTORE, "adopt", vault, "--manifest", manifest, environment=home).peak_mb
    return figures


def measure(quick: bool = False) -> dict[str, dict[str, float]]:
    figures = {}
    for name, count in {"few": 100_000, "many": 1_000_000}.items():
        with tempfile.TemporaryDirectory() as folder:
            figures[name] = _peak_memory(Path(folder), count // 1000 if quick else count)
    return figures


if __name__ == "__main__":
    show(measure)
