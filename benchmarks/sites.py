"""Spread vaults over folders: the proof against the number of sites, and what parity costs a writer."""

import os
import tempfile
from pathlib import Path

import pdpstore
from benchmarks.measuring import MIB, cpu_seconds, fastest, show


def _vault(scratch: Path, sites: int, spread: str | None) -> pdpstore.Vault:
    first, *others = (scratch / f"{sites}-{spread}-{number}" for number in range(sites))
    return pdpstore.init(first, sites=others, spread=spread, home=scratch / "home")


def measure(quick: bool = False) -> dict[str, float]:
    """An audit's CPU is that of every site, the organizer and the auditor together."""
    content = os.urandom((8 if quick else 256) * MIB)
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for sites, shape in ((2, "1+1"), (4, "3+1"), (8, "6+2")):
            vault = _vault(Path(folder), sites, shape)
            vault.put("object", content)
            figures[f"proof_bytes_{sites}_sites"] = vault.verify(blocks=460).proof_bytes
            figures[f"audit_cpu_seconds_{sites}_sites"] = cpu_seconds(lambda vault=vault: vault.verify(blocks=460), 3)
        plain = _vault(Path(folder), 1, None)
        spread = _vault(Path(folder), 3, "2+1")
        # The best run of each, since the kernel's price for a fresh page of cache varies fourfold on a virtual machine.
        one, three = fastest(
            2 if quick else 15, lambda: plain.put("object", content), lambda: spread.put("object", content)
        )
    return figures | {
        "written_mib": len(content) / MIB,
        "write_one_site_cpu_seconds": one,
        "write_2_plus_1_cpu_seconds": three,
        "write_2_plus_1_cpu_over_one_site": three / one,
    }


if __name__ == "__main__":
    show(measure)
