"""The manual's examples run: each page's `console` and `python` blocks, in order, in one empty folder."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.harness.servers import best_server

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(console|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)$", re.MULTILINE)
EXIT = re.compile(r"# exit (\d+)")
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")


def script_of(page, folder):
    """One shell, so that variables and the working folder carry over. Python blocks build on those before them."""
    lines = []
    python = []
    for kind, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind == "python":
            if not python:
                lines.append(f"python {folder / 'example.py'} || exit 99")
            python.append(body)
            continue
        for command in COMMAND.findall(body):
            expected = EXIT.search(command)
            lines += [command, f'[ $? = {expected[1] if expected else 0} ] || {{ echo "at line $LINENO"; exit 99; }}']
    (folder / "example.py").write_text("\n".join(python), encoding="utf-8")
    return "\n".join(lines)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Of its own, since every page wants an empty bucket of the same name."""
    with best_server(tmp_path_factory.mktemp("best_server")) as server:
        server.client().create_bucket(Bucket="photos")
        yield server


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, server, tmp_path):
    client = server.client()
    for listed in client.get_paginator("list_objects_v2").paginate(Bucket="photos"):
        for found in listed.get("Contents", []):
            client.delete_object(Bucket="photos", Key=found["Key"])
    (tmp_path / "work").mkdir()
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.path.dirname(sys.executable), os.environ["PATH"]])
    script = script_of(page, tmp_path)
    environment = os.environ | server.environment | {"PATH": path}
    ran = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path / "work", env=environment, capture_output=True, text=True, timeout=600
    )
    assert ran.returncode == 0, f"{script}\n{ran.stdout[-2000:]}\n{ran.stderr[-2000:]}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in LINK.findall(page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    linked = {target for target, _ in LINK.findall(PAGES[0].read_text(encoding="utf-8"))}
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= linked
