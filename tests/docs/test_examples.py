"""The manual's examples run: each page's `console` and `python` blocks, in order, in one empty folder."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.docs import command_page
from tests.harness.servers import best_server

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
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
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} <= linked


def test_the_page_of_commands_is_up_to_date():
    assert command_page.PAGE.read_text(encoding="utf-8") == command_page.text(), "run python -m tests.docs.command_page"


def test_each_message_in_the_troubleshooting_page_exists():
    source = "".join(path.read_text("utf-8") for top in ("pdpstore", "adapters") for path in (ROOT / top).rglob("*.py"))
    messages = re.findall(r"^\| ([^|]+) \|", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE)[1:]
    assert messages and [message for message in messages if message not in source] == []


def test_the_files_and_tests_that_the_security_page_names_exist():
    named = re.findall(
        r"`(\w+/[\w/.]*)`", (ROOT / "docs/security.md").read_text("utf-8").partition("rests on these")[2]
    )
    assert [name for name in named if not any((ROOT / top / name).exists() for top in ("", "pdpstore", "tests"))] == []


def test_the_readmes_figures_stand_on_the_performance_page():
    figures = PAGES[0].read_text("utf-8").partition("## Figures")[2].partition("\n## ")[0]
    numbers = re.findall(r"\*\*([\d.,]+)", figures)
    measured = set(re.findall(r"\d[\d,]*(?:\.\d+)?", (ROOT / "docs/performance.md").read_text("utf-8")))
    assert numbers and [number for number in numbers if number not in measured] == []
