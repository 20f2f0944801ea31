"""Rules of the source layout that import-linter does not check."""

import ast
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCE = sorted(path for folder in ("pdpstore", "adapters") for path in (ROOT / folder).rglob("*.py"))


def name_of(path):
    return str(path.relative_to(ROOT))


def test_every_module_and_public_class_has_a_docstring():
    lacking = []
    for path in SOURCE:
        module = ast.parse(path.read_text(encoding="utf-8"))
        classes = [node for node in module.body if isinstance(node, ast.ClassDef) and not node.name.startswith("_")]
        lacking += [f"{name_of(path)}:{getattr(n, 'name', '')}" for n in (module, *classes) if not ast.get_docstring(n)]
    assert not lacking


def test_no_package_holds_much_more_than_a_tenth_of_the_source():
    lines = Counter()
    for path in SOURCE:
        lines[path.parent] += len(path.read_text(encoding="utf-8").splitlines())
    assert {name_of(package) for package, count in lines.items() if count > 0.12 * lines.total()} == set()


@pytest.mark.parametrize("listing", ["pyproject.toml", "CONTRIBUTING.md"])
def test_every_package_is_listed(listing):
    text = (ROOT / listing).read_text(encoding="utf-8")
    packages = [path.parent.relative_to(ROOT) for path in SOURCE if path.name == "__init__.py"]
    if listing == "pyproject.toml":
        names = ['"{}"'.format(".".join(p.parts).replace("adapters", "pdpstore_adapters")) for p in packages]
    else:
        names = [f"{package.name}/" for package in packages]
    assert [name for name in names if name not in text] == []
