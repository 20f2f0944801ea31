"""The papers' experiments, drawn from our figures."""

import re
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure


class Panel(NamedTuple):
    across: str
    up: str
    lines: dict[str, str]
    """By label, the name of the figures, with `#` for the number along the axis."""
    scale: str = "linear"


PLOTS = {
    ("detection", "detection"): [
        Panel(
            "blocks in the sample",
            "share of audits that catch it",
            {"measured": "caught_share_#_blocks", "formula": "predicted_share_#_blocks"},
        )
    ],
    ("batch", "endpoint"): [
        Panel(
            "bad proofs among 256, %",
            "pairing check, ms a vault",
            {kind: f"check_{kind}_#_percent_bad_cpu_ms_a_vault" for kind in ("batch", "singles")},
        )
    ],
    ("teams", "teams"): [
        Panel("writers in the sample", "verifying, ms of CPU", {"": "writers_#_verify_cpu_ms"}),
        Panel("members of an anonymous group", "audit, seconds", {"": "anonymous_#_members_seconds"}, "log"),
        Panel("MB by the revoked member", "revocation, CPU seconds", {"": "revoke_#_mb_cpu_seconds"}),
    ],
    ("sites", "sites"): [
        Panel("sites", "proof, bytes", {"": "proof_bytes_#_sites"}),
        Panel("sites", "audit, CPU seconds", {"": "audit_cpu_seconds_#_sites"}),
    ],
}


def _series(figures: dict[str, float], name: str) -> list[tuple[int, float]]:
    matches = ((re.fullmatch(name.replace("#", r"(\d+)"), found), value) for found, value in figures.items())
    return sorted((int(match[1]), value) for match, value in matches if match)


def _figure(panels: list[Panel], figures: dict[str, float]) -> Figure:
    figure = Figure(figsize=(max(5.5, 3.3 * len(panels)), 3), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for (label, name), style in zip(panel.lines.items(), ("o-", "s--"), strict=False):
            axes.plot(*zip(*_series(figures, name), strict=True), style, label=label, markersize=4)
        axes.set(xlabel=panel.across, ylabel=panel.up, xscale=panel.scale, ylim=(0, axes.dataLim.ymax * 1.1))
        axes.spines[["top", "right"]].set_visible(False)
        if len(panel.lines) > 1:
            axes.legend(frameon=False, loc="lower right")
    return figure


def draw(everything: dict[str, dict], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pdpstore"}):
        for (name, benchmark), panels in PLOTS.items():
            _figure(panels, everything[benchmark]).savefig(folder / f"{name}.svg", metadata={"Date": None})
