"""The share of real audits that catch damage to 1% of a vault's blocks, beside the share that the formula gives."""

import os
import random
import tempfile
from pathlib import Path

import pdpstore
from benchmarks.measuring import show
from pdpstore.audit.options import AuditOptions
from pdpstore.home.home import Home
from pdpstore.operations import open_vault
from pdpstore.prover.prover import Prover
from pdpstore.scheme.sampling import confidence_of
from pdpstore.vault.connection import Connection
from tests.harness.audits import new_audit

BLOCK = 4096
BLOCKS = 10_000
SAMPLES = (25, 50, 100, 200, 300, 460)


def measure(quick: bool = False) -> dict[str, float]:
    """The audits keep no history, so that none is helped by what an earlier one found."""
    audits = 3 if quick else 100
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        place = Path(folder, "vault")
        home = Path(folder, "home")
        content = bytearray(os.urandom(BLOCK * BLOCKS))
        pdpstore.init(place, block_size=BLOCK, home=home).put("object", content)
        for block in random.sample(range(BLOCKS), BLOCKS // 100):
            content[block * BLOCK] ^= 1
        (place / "object").write_bytes(content)
        handle = open_vault.open_root(place, Home(home), Connection())
        owner = handle.key.owner
        for sample in SAMPLES:
            options = AuditOptions(blocks=sample, sweep=False)
            reports = (new_audit("", Prover(handle), owner, handle.home, options).run() for _ in range(audits))
            figures[f"caught_share_{sample}_blocks"] = sum(report.verdict == "damaged" for report in reports) / audits
            figures[f"predicted_share_{sample}_blocks"] = confidence_of(BLOCKS, sample, 0.01)
    return {"audits_at_each_size": audits} | figures


if __name__ == "__main__":
    show(measure)
