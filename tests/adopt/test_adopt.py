import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import pdpstore
from pdpstore.adopt import commit_batches as batches
from pdpstore.adopt import tag_worker
from pdpstore.home.home import Home
from tests.harness.adoption import FILES, die_before_commit, logged, many, on_read, planted
from tests.harness.support import BLOCK, cli, data, flip, handle_of, host, snapshot, statuses, stored


def test_objects_are_read_once_and_none_is_rewritten(place, monkeypatch):
    vault = planted(place)
    before = [host(place).stat(key) for key in FILES]
    opened = on_read(monkeypatch, place)
    done = vault.adopt()
    assert (done.adopted, done.bytes) == (4, sum(map(len, FILES.values())))
    assert sorted(opened) == sorted(FILES)
    assert [host(place).stat(key) for key in FILES] == before
    assert logged(place) == [("adopt", key) for key in sorted(FILES)]
    assert {key: vault.get(key) for key in FILES} == FILES
    assert vault.verify(full=True).untracked == 0


def test_a_second_run_reads_only_what_is_new(place, monkeypatch):
    vault = planted(place)
    vault.adopt()
    vault.put("ours", b"written through the vault")
    host(place).write("new", b"new")
    opened = on_read(monkeypatch, place)
    done = vault.adopt()
    assert (opened, done.adopted, done.unchanged) == (["new"], 1, 5)
    head = handle_of(place).log.view().number
    assert vault.adopt().adopted == 0
    assert handle_of(place).log.view().number == head


def test_a_touched_file_is_read_once_more_and_keeps_its_tags(tmp_path, monkeypatch):
    vault = planted(tmp_path)
    vault.adopt()
    os.utime(tmp_path / "one", (1, 1))
    opened = on_read(monkeypatch, tmp_path)
    assert (vault.adopt().refreshed, vault.adopt().unchanged, opened) == (1, 4, ["one"])
    assert logged(tmp_path)[-1] == ("repair", "one")


def test_damage_is_not_blessed_unless_asked_and_then_the_log_says_so(place):
    vault = planted(place)
    vault.adopt()
    host(place).write("a.txt", b"another length altogether")
    host(place).write("one", data(BLOCK, 9))
    flip(place, "sub/b.raw", BLOCK + 1)
    ran = cli("adopt", place, "--json")
    assert (ran.code, ran.json["adopted"]) == (1, 0)
    assert {"a.txt", "one"} <= {finding["key"] for finding in ran.json["findings"]}
    assert set(statuses(vault.audit(full=True))) == {"a.txt", "one", "sub/b.raw"}
    assert cli("adopt", place, "--accept-changes").code == 0
    assert sorted(logged(place)[4:]) == [("accept", key) for key in ("a.txt", "one", "sub/b.raw")]
    vault.verify(full=True)


def test_a_loss_is_reported_and_only_accept_retires_it(tmp_path):
    vault = planted(tmp_path)
    vault.adopt()
    (tmp_path / "one").unlink()
    ran = cli("adopt", tmp_path, "--accept-changes")
    assert ran.code == 1 and "missing: one" in ran.out
    assert statuses(vault.audit()) == {"one": "missing"}


@pytest.mark.parametrize("key", ["a.txt", "brand-new"])
def test_a_pending_write_is_rolled_forward_under_its_writers_tags(place, key):
    vault = planted(place)
    vault.adopt()
    die_before_commit(place, key, data(2 * BLOCK, 7))
    done = vault.adopt()
    assert (done.rolled_forward, done.adopted, done.findings) == (1, 0, [])
    assert logged(place)[4:] == [("put", key)]
    assert vault.get(key) == data(2 * BLOCK, 7)


@pytest.mark.parametrize("deleted", [False, True])
def test_a_key_that_a_commit_touched_since_it_was_read_is_dropped(place, monkeypatch, deleted):
    vault = planted(place)
    flush = batches.Batches.flush
    raced = []

    def write_first(batches):
        if not raced:
            raced.append(True)
            vault.put("one", b"newer")
            if deleted:
                vault.delete("one")
        flush(batches)

    monkeypatch.setattr(batches, "BATCH_SECONDS", 1e9)
    monkeypatch.setattr(batches.Batches, "flush", write_first)
    done = vault.adopt()
    assert (done.adopted, [skip.key for skip in done.skips]) == (3, ["one"])
    assert ("adopt", "one") not in logged(place)
    vault.verify(full=True)


def test_files_that_change_or_vanish_meanwhile_are_read_again_or_skipped(tmp_path, monkeypatch):
    vault = planted(tmp_path, {"a-once": b"1" * 9, "b-always": b"2", "c-gone": b"3"})
    writes = []

    def meddle(key):
        (tmp_path / "c-gone").unlink(missing_ok=True)
        if key == "b-always" or key not in writes:
            writes.append(key)
            with (tmp_path / key).open("ab") as file:
                file.write(b"+")

    with monkeypatch.context() as patch:
        on_read(patch, tmp_path, meddle)
        done = vault.adopt()
    assert {skip.key: skip.reason for skip in done.skips} == {
        "b-always": "it kept changing while it was read",
        "c-gone": "it was deleted meanwhile",
    }
    assert [(found.key, found.size) for found in vault.list()] == [("a-once", 10)]
    vault.verify(full=True)


def test_an_interrupted_run_resumes_with_true_counts(tmp_path, monkeypatch):
    vault = planted(tmp_path, many(600))

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vault.adopt(progress=interrupt)
    first = {found.key for found in vault.list()}
    opened = on_read(monkeypatch, tmp_path)
    done = vault.adopt()
    assert 0 < len(first) < 600 and first.isdisjoint(opened)
    assert (done.unchanged, done.adopted, len(opened)) == (len(first), 600 - len(first), 600 - len(first))


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are not UTF-8")
def test_odd_names_work_and_what_is_no_file_is_listed(tmp_path, monkeypatch):
    odd = os.fsdecode(b"caf\xe9\x1b[2J\n")
    vault = planted(tmp_path, {odd: b"x"})
    (tmp_path / "link").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
        ran = cli("adopt", tmp_path, "--json")
    assert (ran.code, ran.json["adopted"]) == (0, 1)
    assert [skip["reason"] for skip in ran.json["skips"]] == ["symbolic link", "named pipe", "socket"]
    assert vault.get(odd) == b"x"
    (tmp_path / odd).unlink()
    assert "\x1b" not in cli("adopt", tmp_path).out


@pytest.mark.parametrize(
    ("arguments", "adopted"),
    [
        (["--prefix", "sub/"], ["sub/b.raw"]),
        (["--include", "*.raw", "--include", "o?e"], ["one", "sub/b.raw"]),
        (["--exclude", "*.*"], ["empty", "one"]),
        (["--include", "*.*", "--exclude", "sub/*"], ["a.txt"]),
        (["--exclude", "*", "--include", "*.txt"], ["a.txt"]),
    ],
)
def test_filters(tmp_path, arguments, adopted):
    vault = planted(tmp_path)
    assert cli("adopt", tmp_path, *arguments).code == 0
    assert [found.key for found in vault.list()] == adopted


def test_a_dry_run_reads_and_writes_nothing(place, monkeypatch):
    planted(place)
    before = snapshot(place)
    opened = on_read(monkeypatch, place)
    estimate = cli("adopt", place, "--dry-run", "--json").json["estimate"]
    assert opened == [] and snapshot(place) == before
    assert (estimate["objects"], estimate["bytes"]) == (4, sum(map(len, FILES.values())))
    assert (estimate["dollars"] > 0) == place.startswith("s3:")


def test_a_home_inside_the_folder_is_left_out(tmp_path):
    planted(tmp_path)
    shutil.copytree(Home().path, tmp_path / "moved here")
    vault = pdpstore.open(tmp_path, home=tmp_path / "moved here")
    assert (vault.adopt().adopted, vault.adopt().findings) == (4, [])
    assert [found.key for found in vault.list()] == sorted(FILES)
    shutil.copytree(Home().path, tmp_path, dirs_exist_ok=True)
    with pytest.raises(pdpstore.UsageError, match="also the home"):
        pdpstore.open(tmp_path, home=tmp_path).adopt()


def test_damage_under_a_new_etag_is_not_taken_for_a_touch(place):
    vault = planted(place)
    vault.adopt()
    flip(place, "one")
    assert statuses(vault.audit(full=True)) == {"one": "corrupt" if host(place).traits.local else "changed"}
    host(place).write("one", stored(place, "one"))
    done = vault.adopt(refresh_expiry=True)
    assert (done.refreshed, done.damaged, len(logged(place))) == (0, 1, 4)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(tag_worker, "SMALLEST_PIECE", 1)
    monkeypatch.setattr(tag_worker, "JOB_BYTES", 1)
    return data(1024 * BLOCK + 77, 3)


def test_a_huge_object_is_split_over_processes(tmp_path, small_pieces, monkeypatch):
    vault = planted(tmp_path, FILES | {"huge": small_pieces})
    with monkeypatch.context() as patch:
        opened = on_read(patch, tmp_path)
        assert vault.adopt(workers=2).adopted == 5
    assert opened == ["huge"], "this process only looks for a checksum"
    assert vault.get("huge") == small_pieces
    vault.verify(full=True)


def test_a_huge_object_that_changes_between_its_pieces_is_never_half_recorded(tmp_path, small_pieces, monkeypatch):
    vault = planted(tmp_path, {"huge": small_pieces})
    other = small_pieces[::-1]
    opened = on_read(monkeypatch, tmp_path, lambda key: len(opened) == 3 and (tmp_path / key).write_bytes(other))
    assert vault.adopt(workers=1).adopted == 1
    assert len(opened) == 6 and vault.get("huge") == other


def test_processes_serve_a_script_with_no_main_guard(tmp_path):
    planted(tmp_path / "vault", many(300))
    script = tmp_path / "script.py"
    script.write_text("import pdpstore\nprint('ran')\nprint(pdpstore.open('vault').adopt(workers=2).adopted)\n")
    ran = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (ran.stdout.split(), ran.stderr) == (["ran", "300"], "")


def test_a_small_job_starts_no_process(tmp_path, monkeypatch):
    vault = planted(tmp_path)
    monkeypatch.delattr(subprocess, "Popen")
    assert vault.adopt().adopted == 4


def test_a_dead_worker_is_one_clear_error(tmp_path):
    import psutil

    vault = planted(tmp_path, many(3000, 1))
    before = set(psutil.Process().children())

    def kill_workers(done, total):
        for worker in set(psutil.Process().children()) - before:
            worker.kill()

    with pytest.raises(pdpstore.Unavailable, match="worker process died"):
        vault.adopt(workers=2, progress=kill_workers)
    assert set(psutil.Process().children()) == before


def test_a_spread_vault_is_refused(tmp_path):
    pdpstore.init(tmp_path / "a", block_size=BLOCK, sites=[tmp_path / "b"], spread="2+0").put("key", b"bytes")
    for command in ("adopt", "accept"):
        ran = cli(command, tmp_path / "a")
        assert ran.code == 2 and "spread vault" in ran.err


def test_a_mirror_gets_what_is_adopted(tmp_path):
    planted(tmp_path / "a", sites=[tmp_path / "b"]).adopt()
    assert {key: Path(tmp_path, "b", key).read_bytes() for key in FILES} == FILES


@pytest.mark.parametrize("arguments", [["--workers", "0"], ["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"]])
def test_wrong_options(tmp_path, arguments):
    planted(tmp_path)
    assert cli("adopt", tmp_path, *arguments).code == 2
