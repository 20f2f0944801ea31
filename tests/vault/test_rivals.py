"""A write is logged as superseded only if a writer's own change may have come after it."""

import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial

import fsspec
import pytest

import pdpstore
from pdpstore.errors import Contested, Denied, RolledBack
from pdpstore.vault.delete import Deletion
from tests.harness.adoption import die_before_commit_with
from tests.harness.audits import Clock
from tests.harness.proxy import Reply, error
from tests.harness.support import BLOCK, host, restore, snapshot, statuses


@pytest.fixture
def vault(bucket, relay):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("other", b"pay 999")
    return vault


@pytest.fixture
def other_home(vault, tmp_path):
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    return lambda: pdpstore.open(vault.place, home=tmp_path / "other")


def put_in_background_and_die(vault):
    program = f"import os, pdpstore; pdpstore.open({vault.place!r}, commit='background').put('a', b'pay 100')"
    subprocess.run([sys.executable, "-c", f"{program}; os._exit(0)"], check=True)


def put_and_forget(vault, monkeypatch, content):
    """As `put_in_background_and_die`, but by this process's clock."""
    monkeypatch.setattr("pdpstore.vault.backlog.Backlog.commit_soon", lambda backlog: None)
    writer = pdpstore.open(vault.place, commit="background")
    writer.put("a", content)
    writer._handle.layout._backlog.make_locks()


@pytest.mark.parametrize("found_as", ["new", "moved", "moved from a long key"])
def test_adoption_of_the_stores_own_bytes_does_not_excuse_a_dropped_put(vault, other_home, s3, relay, bucket, found_as):
    def keep_other_bytes(request):
        reply = request.forward()
        s3.put_object(Bucket=bucket, Key="a", Body=b"pay 999")
        if found_as != "new":
            s3.delete_object(Bucket=bucket, Key=source)
        other_home().adopt(follow=True)
        return reply

    source = "other"
    if found_as == "moved from a long key":  # too long for a note that names both keys
        source = "/".join(["\u00e9" * 100] * 4)
        vault.move("other", source)
    relay.spoil("PUT", keep_other_bytes, times=1, when=f"{bucket}/a")
    with pytest.raises(Contested, match="did not keep"):
        vault.put("a", b"pay 100")


@pytest.mark.parametrize("adopter", ["same home", "another home"])
def test_adoption_does_not_excuse_a_dropped_background_put(vault, other_home, adopter):
    put_in_background_and_die(vault)
    host(vault.place).write("a", b"pay 999")
    (pdpstore.open(vault.place) if adopter == "same home" else other_home()).adopt()
    assert statuses(pdpstore.open(vault.place).audit(full=True)) == {"a": "changed"}


def test_adoption_stops_if_it_cannot_commit_a_background_put(vault, relay):
    put_in_background_and_die(vault)
    host(vault.place).write("a", b"pay 999")
    relay.spoil("PUT", error(403, "AccessDenied"), times=1, when=".pdpstore/log")
    with pytest.raises(Denied):
        pdpstore.open(vault.place).adopt()
    relay.reset()
    assert vault._handle.log.lookup(b"a")[1] is None


def test_an_old_commit_that_was_hidden_does_not_excuse_a_dropped_background_put(vault, other_home, monkeypatch):
    before = snapshot(vault.place)
    other_home().put("a", b"older")
    hidden = snapshot(vault.place)
    restore(vault.place, before)
    Clock(monkeypatch).ahead += 1200
    put_and_forget(vault, monkeypatch, b"newer")
    restore(vault.place, hidden)
    assert pdpstore.open(vault.place).audit(full=True).verdict == "damaged"


def test_the_loser_of_a_race_does_not_download_the_winner(vault, other_home, relay, bucket):
    def overtake(request):
        reply = request.forward()
        other_home().put("a", b"second")
        die_before_commit_with(other_home()._handle, "a", b"third")
        relay.spoil("GET", lambda request: downloads.append(request) or request.forward(), when=f"{bucket}/a")
        return reply

    downloads = []
    relay.spoil("PUT", overtake, times=1, when=f"{bucket}/a")
    vault.put("a", b"first")
    assert (downloads, [found.size for found in vault.list("a")]) == ([], [len(b"third")])


@pytest.mark.parametrize("mover", ["vault", "fsspec"])
def test_a_move_that_loses_to_another_move_keeps_its_source(vault, other_home, relay, bucket, mover):
    def let_another_move_win(request):
        other_home().move("other", "b")
        return Reply(200, {"etag": '"dropped"'})

    vault.put("a", b"precious")
    relay.spoil("PUT", let_another_move_win, times=1, when=f"{bucket}/b")
    move = vault.move if mover == "vault" else fsspec.filesystem("pdpstore", vault=vault.place).mv
    with pytest.raises(Contested, match="stays tracked"):
        move("a", "b")
    assert vault.get("a") == b"precious"


def test_a_new_basis_does_not_excuse_a_dropped_put(vault, other_home, relay, bucket, tmp_path):
    def change_keys_and_drop(_):
        other_home().revoke("ann", reread=True)
        return Reply(200, {"etag": '"dropped"'})

    vault.add_member(pdpstore.identity(home=tmp_path / "ann"), "ann")
    relay.spoil("PUT", change_keys_and_drop, times=1, when=f"{bucket}/b")
    with pytest.raises(Contested):
        vault.put("b", b"new")


def test_a_winner_that_the_store_shows_only_once_does_not_excuse_a_dropped_put(vault, relay, bucket, monkeypatch):
    def drop_slowly(_):
        clock.ahead += 64
        relay.spoil("HEAD", show_once, times=1, when=f"{bucket}/a")
        return Reply(200, {"etag": '"dropped"'})

    def show_once(request):
        failed[0].forward()
        reply = request.forward()
        restore(vault.place, before)
        return reply

    clock = Clock(monkeypatch)
    failed = []
    vault.put("a", b"old")
    before = snapshot(vault.place)
    relay.spoil("PUT", lambda put: failed.append(put) or Reply(200, {"etag": '"x"'}), times=1, when=f"{bucket}/a")
    die_before_commit_with(vault._handle.fresh(), "a", b"never acknowledged")
    relay.spoil("PUT", drop_slowly, times=1, when=f"{bucket}/a")
    with pytest.raises(Contested, match="did not keep"):
        vault.put("a", b"new")


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("later", ["put", "delete"])
@pytest.mark.parametrize("first_write", ["committed by another", "expired"])
def test_a_failed_commit_is_not_tried_again_over_a_later_change(
    vault, other_home, s3, relay, bucket, monkeypatch, first_write, later
):
    vault.put("a", b"first")
    relay.spoil("PUT", error(403, "AccessDenied"), when=".pdpstore/log")
    with pytest.raises(Denied):
        vault.put("a", b"old")
    relay.reset()
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    if first_write == "expired":
        for pending in list(host(vault.place).list(".pdpstore/pending/")):
            host(vault.place).delete(pending.key)
        Clock(monkeypatch).ahead = 86_400
    other = other_home()
    if first_write == "committed by another":
        assert other.sync().rolled_forward == 1
    other.put("a", b"newer") if later == "put" else other.delete("a")
    other.sync()
    vault._handle.log._recent = None  # as after a long absence
    s3.put_object(Bucket=bucket, Key="a", Body=b"old", Metadata=metadata)
    vault.put("unrelated", b"x")
    assert [found.size for found in other.list("a")] == ([len(b"newer")] if later == "put" else [])


@pytest.fixture
def rolled_back_after_a_crash(vault, s3, bucket):
    vault.put("a", b"older")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    put_in_background_and_die(vault)
    s3.put_object(Bucket=bucket, Key="a", Body=b"older", Metadata=metadata)


def test_an_edit_does_not_build_on_what_a_background_put_replaced(vault, rolled_back_after_a_crash, relay, bucket):
    relay.spoil("HEAD", error(403, "AccessDenied"), times=1, when=f"{bucket}/a")
    with pytest.raises(pdpstore.Unavailable, match="not committed yet"):
        pdpstore.open(vault.place).append("a", b" and more")


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("change", ["move", "copy"])
def test_nothing_copies_what_a_background_put_replaced(vault, s3_server, s3, relay, bucket, change):
    client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client())
    client.put_object(Bucket=bucket, Key="a", Body=b"older")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    client.get_object(Bucket=bucket, Key="a")["Body"].read()
    vault.get("a")  # a handle looks for notes only before its first read and its first write
    put_in_background_and_die(vault)
    s3.put_object(Bucket=bucket, Key="a", Body=b"older", Metadata=metadata)
    copy = partial(client.copy_object, Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    with pytest.raises(pdpstore.Unavailable, match="not committed yet"):
        vault.move("a", "b") if change == "move" else copy()


def test_an_fsspec_append_does_not_replace_a_background_put_that_the_store_dropped(vault):
    files = fsspec.filesystem("pdpstore", vault=vault.place)
    files.pipe("warm", b"x")
    put_in_background_and_die(vault)
    host(vault.place).delete("a")
    with pytest.raises(pdpstore.Error), files.open("a", "ab") as file:
        file.write(b" and more")


def test_an_old_delete_does_not_excuse_a_dropped_background_put(vault, monkeypatch):
    clock = Clock(monkeypatch)
    vault.put("a", b"older")
    Deletion(vault._handle, ["a"])
    clock.ahead = 86_400
    with monkeypatch.context() as patch:
        patch.setattr("pdpstore.vault.recover._settle_expired_claims", lambda *_: 0)  # as if the store refused that
        put_and_forget(vault, patch, b"newer")
    host(vault.place).delete("a")
    pdpstore.open(vault.place).put("unrelated", b"x")
    vault.sync()
    assert statuses(vault.audit()) == {"a": "missing"}


@pytest.mark.parametrize("change", ["put", "delete", "background put"])
def test_a_write_that_failed_long_ago_wins_no_race(vault, s3, relay, bucket, monkeypatch, change):
    def show_the_failed_write(_=None):
        clock.ahead += 64
        s3.put_object(Bucket=bucket, Key="a", Body=b"failed", Metadata=metadata)
        return Reply(200, {"etag": '"dropped"'})

    clock = Clock(monkeypatch)
    vault.put("a", b"first")
    before = snapshot(vault.place)
    die_before_commit_with(vault._handle.fresh(), "a", b"failed")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    restore(vault.place, before)
    clock.ahead = 7 * 86_400
    if change == "background put":
        put_and_forget(vault, monkeypatch, b"newer")
        show_the_failed_write()
    else:
        relay.spoil(change.upper(), show_the_failed_write, times=1, when=f"{bucket}/a")
        with suppress(Contested):
            vault.put("a", b"newer") if change == "put" else vault.delete("a")
    with pytest.raises(pdpstore.Error):
        pdpstore.open(vault.place, strict=True).get("a")


def test_an_edit_builds_on_a_background_put_whose_writer_died(vault):
    put_in_background_and_die(vault)
    vault.append("a", b" and more")
    assert vault.get("a") == b"pay 100 and more"


def test_no_thread_reads_before_a_background_put_is_committed(vault, rolled_back_after_a_crash, relay, bucket):
    def read():
        with suppress(RolledBack):
            found.append(reader.get("a"))

    def read_meanwhile(request):
        second = threading.Thread(target=read)
        second.start()
        second.join(2)  # or until it waits for this thread's commit
        threads.append(second)
        return request.forward()

    found = []
    threads = []
    reader = pdpstore.open(vault.place)
    relay.spoil("HEAD", read_meanwhile, times=1, when=f"{bucket}/a")
    read()
    threads[0].join()
    assert found == []


def test_a_commit_during_a_clients_first_look_at_the_log_is_not_missed(
    vault, s3, s3_server, relay, bucket, monkeypatch
):
    def commit_and_roll_back(request):
        reply = request.forward()
        pdpstore.flush()
        s3.put_object(Bucket=bucket, Key="a", Body=b"older", Metadata=metadata)
        return reply

    monkeypatch.setattr("pdpstore.vault.backlog.Backlog.commit_soon", lambda backlog: None)
    vault.put("a", b"older")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    pdpstore.open(vault.place, commit="background").put("a", b"newer")
    relay.spoil("GET", commit_and_roll_back, times=1, when="pdpstore%2Flog")
    with pytest.raises(RolledBack):
        pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client()).get_object(Bucket=bucket, Key="a")
