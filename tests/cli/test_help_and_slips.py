"""Help, completion, and the messages for slips of the hand."""

import os
import shlex
import subprocess
import sys

import pytest
import typer

import pdpstore
from pdpstore.cli import app, overview
from tests.harness.support import BLOCK, cli


@pytest.fixture
def root(tmp_path):
    vault = pdpstore.init(tmp_path / "v", block_size=BLOCK)
    vault.put("a", b"x")
    vault.put("b", b"y")
    return tmp_path / "v"


def test_every_command_has_an_example_that_parses_and_a_plain_usage():
    def check(path, command):
        text = cli("help", *path).out
        example = overview.ALL_EXAMPLES[" ".join(path)]
        assert example in text
        assert not any(noise in text for noise in ("...]...", "<list", "<str>", "{VAULT")), text
        below = getattr(command, "commands", {})
        if not below:
            command.make_context(path[-1], shlex.split(example)[1 + len(path) :])
        for word, one in below.items():
            check([*path, word], one)

    for name, command in typer.main.get_command(app.build()).commands.items():
        check([name], command)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("log {} --action delte", "did you mean 'delete'?"),
        ("audit {} --blocks 1%", "use --damage 1%"),
        ("audit {} --confidence 99", "write 99% or 0.99"),
        ("log {} --since yesterday", "--since 'yesterday' is not a date or an age: write a date such as"),
        ("log {} --since 3M", "minutes or months"),
        ("adopt {} --manifest nofile", "nofile does not exist"),
        ("--json audit {}", "put --json after the command"),
        ("verify {}", "Did you mean 'audit'?"),
        ("help check", "Did you mean 'audit'?"),
    ],
)
def test_a_slip_is_named(root, line, expected):
    ran = cli(*(word.format(root) for word in line.split()))
    assert (ran.code, expected in ran.err) == (2, True), ran.err


def test_the_warning_about_a_small_sample_gives_no_count_for_the_report_to_contradict(root):
    ran = cli("audit", root, "--damage", "1")
    assert "write 1%" in ran.err and "1 block" not in ran.err


def test_ctrl_c_gives_a_json_document(root, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pdpstore.Vault, "status", interrupt)
    ran = cli("status", root, "--json")
    assert (ran.code, ran.json) == (130, {"error": "interrupted", "status": "interrupted"})


def test_a_dry_run_speaks_of_what_would_be_and_the_log_of_what_was_accepted(root):
    (root / "a").write_bytes(b"edited")
    (root / "b").unlink()
    assert "would accept missing: b: it would no longer be tracked" in cli("accept", root, "--dry-run").out
    cli("adopt", root, "--follow-deletes")
    out = cli("log", root, "--action", "accept").out
    assert "a  (new content)" in out and "b  (gone)" in out


def test_listings(root):
    assert "findings none open" in cli("status", root).out
    (root / "link").symlink_to("a")
    assert not cli("ls", root, "--untracked").out.startswith("1970")
    pdpstore.open(root).grant(pdpstore.identity())
    assert cli("grant", root, "--list").out.split()[:4] == ["AUDITOR", "STATE", "EXPIRES", "PROVER"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [("help au", ["audit"]), ("help site l", ["list", "lead"]), ("manifest v --format b", ["bagit"])],
)
def test_completion(line, expected):
    asked = {
        "_PDPSTORE_COMPLETE": "complete_bash",
        "COMP_WORDS": f"pdpstore {line}",
        "COMP_CWORD": str(len(line.split())),
    }
    ran = subprocess.run([sys.executable, "-m", "pdpstore"], env=os.environ | asked, capture_output=True, text=True)
    assert ran.stdout.split() == expected
