"""Fills the templates beside this file with measured figures.

`{scheme[proof_bytes]:,.0f}` shows a figure, and `{scheme[proof_bytes]:at most 320}` says whether it meets a target.
"""

import operator
from pathlib import Path

_TARGETS = {"at most": operator.le, "at least": operator.ge, "under": operator.lt}


class Figure(float):
    def __format__(self, spec: str) -> str:
        words, _, bound = spec.rpartition(" ")
        if words in _TARGETS:
            return "met" if _TARGETS[words](self, float(bound)) else "**missed**"
        return float.__format__(self, spec)


def write(everything: dict[str, dict], docs: Path) -> None:
    fields = {
        benchmark: {name: value if isinstance(value, str) else Figure(value) for name, value in figures.items()}
        for benchmark, figures in everything.items()
    }
    for template in Path(__file__).parent.glob("templates/*.md"):
        page = template.read_text(encoding="utf-8").format_map(fields)
        (docs / template.name).write_text(page, encoding="utf-8")
