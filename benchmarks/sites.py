"""Spread vaults over folders: the proof against the number of sites, and what parity costs a writer."""

import os
import tempfile
from pathlib import Path

import pdpstore
from benchmarks.measuring import MIB, cpu_seconds, show


def _vault(scratch: Path, sites: int, spread: str | None) -> pdpstore.Vault:
    first, *others = (scratch / f"{sites}-{spread}-{number}" for number in range(sites))
    return pdpstore.init(first, sites=others, spread=spread, home=scratch / "home")


def measure(quick: bool = False) -> dict[str, float]:
    """An audit's CPU is that of every site, the organizer and the auditor together."""
    content, figures = os.urandom((8 if quick else 256) * MIB), {}
    with tempfile.TemporaryDirectory() as folder:
        for sites, spread in ((2, "1+1"), (4, "3+1"), (8, "6+2")):
            vault = _vault(Path(folder), sites, spread)
            vault.put("object", content)
            figures[f"proof_bytes_{sites}_sites"] = vault.verify(blocks=460).proof_bytes
            figures[f"audit_cpu_seconds_{sites}_sites"] = cpu_seconds(lambda vault=vault: vault.verify(blocks=460), 3)
        for name, vault in (("one_site", _vault(Path(folder), 1, None)), ("2_plus_1", _vault(Path(folder), 3, "2+1"))):
            vault.put("warm", b"up")
            figures[f"write_{name}_cpu_seconds"] = cpu_seconds(lambda vault=vault: vault.put("object", content), 5)
    ratio = figures["write_2_plus_1_cpu_seconds"] / figures["write_one_site_cpu_seconds"]
    return figures | {"written_mib": len(content) / MIB, "write_2_plus_1_cpu_over_one_site": ratio}


if __name__ == "__main__":
    show(measure)
