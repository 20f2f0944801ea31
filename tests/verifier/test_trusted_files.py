"""The manual's list of the files that a remote "intact" rests on."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "pdpstore"
HELPERS = {PACKAGE / name for name in ("errors.py", "util/ranges.py", "util/text.py")}


@pytest.fixture
def section():
    text = (ROOT / "docs/security.md").read_text(encoding="utf-8")
    return text[text.index('## What a remote "intact" rests on') : text.index("These files import only")]


def listed_in(section):
    return {PACKAGE / name for name in re.findall(r"`([\w/]+\.py)`", section)}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or ""
            for name in (module, *(f"{module}.{alias.name}".lstrip(".") for alias in node.names)):
                if (file := ROOT / f"{name.replace('.', '/')}.py").is_file():
                    yield file


def test_the_list_has_the_whole_verifier_and_all_that_it_imports(section):
    trusted = listed_in(section) | HELPERS
    assert set(PACKAGE.glob("verifier/[a-z]*.py")) <= trusted
    assert {file for path in trusted for file in imported_by(path)} <= trusted


def test_the_stated_size_is_right(section):
    lines = sum(len(path.read_text(encoding="utf-8").splitlines()) for path in listed_in(section))
    assert f"about {round(lines, -2):,} lines" in section
