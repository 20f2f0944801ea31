"""Writes whose commit comes later: by choice, or because it failed."""

import shutil
import subprocess
import sys

import pytest

import pdpstore
from pdpstore.errors import Unavailable, UsageError
from pdpstore.home.home import Home
from pdpstore.records import paths
from pdpstore.vault import backlog
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.support import host, statuses


@pytest.fixture(autouse=True)
def _no_thread(monkeypatch):
    monkeypatch.setattr(backlog.Backlog, "commit_soon", lambda _: None)
    monkeypatch.setattr(backlog, "_unfinished", set())


@pytest.fixture
def refused_commits(monkeypatch):
    """Commits fail while this list is not empty."""
    refusing = []
    write = FolderStore.write

    def refuse(store, key, *arguments, **options):
        if refusing and key.startswith(paths.LOG):
            raise Unavailable("the log cannot be written")
        return write(store, key, *arguments, **options)

    monkeypatch.setattr(FolderStore, "write", refuse)
    return refusing


def logged(place):
    return sorted(event.key for event in pdpstore.open(place).log(actions=["put"]))


def run(program, place):
    preamble = "import os, sys, pdpstore\nvault = pdpstore.open(sys.argv[1], commit='background')\n"
    ran = subprocess.run([sys.executable, "-c", preamble + program, place], capture_output=True, text=True, timeout=120)
    assert ran.returncode == 0, ran.stderr


def test_puts_share_one_commit_at_flush(vault, place):
    writer = pdpstore.open(place, commit="background")
    for key in "abc":
        writer.put(key, key.encode())
    assert logged(place) == []
    before = vault.verify_log().commits
    pdpstore.flush()
    assert logged(place) == ["a", "b", "c"]
    assert vault.verify_log().commits == before + 1


def test_reads_see_an_uncommitted_write_at_once(vault, place):
    vault.put("a", b"old")
    writer = pdpstore.open(place, commit="background")
    writer.put("a", b"new")
    assert pdpstore.open(place).get("a") == b"new"
    writer.put("b", b"new")
    assert writer.get("b") == b"new"


def test_a_write_that_the_host_drops_is_committed_and_found_missing(vault, place):
    writer = pdpstore.open(place, commit="background")
    writer.put("a", b"dropped")
    host(place).delete("a")
    pdpstore.flush()
    assert statuses(vault.audit()) == {"a": "missing"}


def test_the_backlog_is_bounded(local, folder, monkeypatch):
    monkeypatch.setattr(backlog, "MAX_WRITES", 2)
    writer = pdpstore.open(folder, commit="background")
    for key in "abc":
        writer.put(key, b"x")
    assert logged(folder) == ["a", "b"]


def test_a_log_that_cannot_be_written_fails_later_puts_before_they_store(local, folder, refused_commits):
    writer = pdpstore.open(folder, commit="background")
    writer.put("a", b"x")
    refused_commits.append(True)
    for step in (pdpstore.flush, lambda: writer.put("b", b"x")):
        with pytest.raises(Unavailable):
            step()
    assert [info.key for info in host(folder).list("")] == ["a"]
    refused_commits.clear()
    writer.put("c", b"x")
    assert logged(folder) == ["a"]


@pytest.mark.parametrize("same_process", [True, False])
def test_a_failed_commit_is_made_by_the_next_write(local, folder, refused_commits, same_process):
    refused_commits.append(True)
    with pytest.raises(Unavailable):
        local.put("a", b"x")
    refused_commits.clear()
    (local if same_process else pdpstore.open(folder)).put("b", b"x")
    assert logged(folder) == ["a", "b"]


def test_a_process_commits_at_exit_and_so_does_its_forked_child(local, folder):
    program = """
import multiprocessing
vault.put("parent", b"x")
child = multiprocessing.get_context("fork").Process(target=vault.put, args=("child", b"x"))
child.start()
child.join()
"""
    run(program, folder)
    assert logged(folder) == ["child", "parent"]


def test_the_next_process_commits_what_a_dead_one_noted_even_if_the_host_dropped_it(vault, place):
    run("vault.put('a', b'x'); os._exit(0)", place)
    host(place).delete("a")
    pdpstore.open(place).put("b", b"x")
    assert statuses(vault.audit()) == {"a": "missing"}


def test_an_unknown_mode_is_refused(local, folder):
    with pytest.raises(UsageError, match="wait"):
        pdpstore.open(folder, commit="later")


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("auditor", ["the writer", "another handle"])
def test_a_lost_write_that_is_not_committed_is_not_intact_though_the_home_has_no_note(
    local, folder, refused_commits, monkeypatch, auditor
):
    local.put("other", b"other")
    monkeypatch.setattr(Home, "notes_folder", lambda *_: None)
    writer = pdpstore.open(folder, commit="background")
    writer.put("a", b"acknowledged")
    host(folder).delete("a")
    shutil.rmtree(f"{folder}/{paths.PENDING}")
    refused_commits.append(True)
    assert (writer if auditor == "the writer" else local).audit(full=True).verdict == "inconclusive"
