"""Fills the templates beside this file with measured figures, such as `{scheme[proof_bytes]:,.0f}`."""

import re
from pathlib import Path


def _sections(page: str) -> dict[str, str]:
    return {section.partition("\n")[0]: section for section in re.split(r"(?m)^(?=## )", page)}


def write(everything: dict[str, dict], docs: Path) -> None:
    """A section whose benchmarks have not been run stays as it is."""
    for template in Path(__file__).parent.glob("templates/*.md"):
        page = docs / template.name
        before = _sections(page.read_text(encoding="utf-8"))
        sections = []
        for heading, section in _sections(template.read_text(encoding="utf-8")).items():
            try:
                sections.append(section.format_map(everything))
            except KeyError:
                sections.append(before.get(heading, ""))
        page.write_text("".join(sections), encoding="utf-8")
