"""Detection by blocks, bytes and objects, in a vault where the three differ widely. Each audit is a real one."""

import os
import tempfile
from pathlib import Path

import pdpstore
from benchmarks.measuring import show
from pdpstore.audit.options import AuditOptions
from pdpstore.prover.prover import Prover
from pdpstore.records.pins import NoPins
from tests.harness.audits import new_audit
from tests.harness.support import flip, handle_of

BLOCK = 4096
CONFIDENCE = 0.9
"""Low enough for misses to show in the audits."""
DAMAGE = 0.05

# Tiny objects, and blocks in one large object: first most blocks are tiny, then most blocks are in one object.
SHAPES = {"blocks": (1000, 1000), "bytes": (4000, 200), "objects": (400, 4000)}


def _caught(folder: Path, measure: str, audits: int) -> float:
    tiny, large = SHAPES[measure]
    (folder / "vault").mkdir(parents=True)
    for number in range(tiny):
        (folder / f"vault/{number}").write_bytes(b"x")
    (folder / "vault/large").write_bytes(os.urandom(large * BLOCK))
    pdpstore.init(folder / "vault", block_size=BLOCK, home=folder / "home").adopt()
    if measure == "bytes":
        flip(folder / "vault", "large", *range(0, (int(large * DAMAGE) + 1) * BLOCK, BLOCK))
    else:
        for number in range(int((tiny + (large if measure == "blocks" else 1)) * DAMAGE + 0.999)):
            flip(folder / "vault", str(number))
    handle = handle_of(folder / "vault", folder / "home")
    options = AuditOptions(confidence=CONFIDENCE, damage=DAMAGE, sweep=False)
    verdicts = [new_audit("", Prover(handle), handle.key.owner, NoPins(), options).run().verdict for _ in range(audits)]
    return verdicts.count("damaged") / audits


def measure(quick: bool = False) -> dict[str, float]:
    audits = 3 if quick else 1000
    with tempfile.TemporaryDirectory() as folder:
        return {"audits": audits} | {f"caught_{name}": _caught(Path(folder, name), name, audits) for name in SHAPES}


if __name__ == "__main__":
    show(measure)
