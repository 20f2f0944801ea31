"""What only a folder has: links, odd files, permissions, full disks and locks."""

import errno
import multiprocessing
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from pdpstore.errors import Contested, Denied, NoCreateIfAbsent, NotFound, Unavailable, UsageError
from pdpstore_adapters.contract import content_of, keys_of, noise
from pdpstore_adapters.folder import paths
from pdpstore_adapters.folder.store import open_store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these set up POSIX links, pipes and modes")


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.fixture
def store(root):
    return open_store(root)


@pytest.fixture(params=[True, False], ids=["by descriptor", "by path"])
def _both_ways(request, monkeypatch):
    monkeypatch.setattr(paths, "BY_DESCRIPTOR", request.param)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@contextmanager
def child_process(target):
    child = multiprocessing.get_context("fork").Process(target=target)
    child.start()
    try:
        yield child
    finally:
        child.kill()
        child.join()


def test_spellings_of_a_folder_are_one_place_and_opening_makes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = tmp_path / "a b%"
    (tmp_path / "link").symlink_to(root)
    stores = [open_store(place) for place in ("./a b%/", "link", root.as_uri(), str(root))]
    assert {(store.place, store.address) for store in stores} == {(str(root), stores[0].address)}
    assert list(stores[0].list()) == []
    stores[0].check_key("a")
    stores[0].delete("a")
    assert not root.exists()


@pytest.mark.parametrize("place", ["", "file://host/share", "file://relative", "a\0b"])
def test_a_wrong_place_is_refused(place):
    with pytest.raises(UsageError):
        open_store(place)


@pytest.mark.parametrize(
    "key",
    ["../x", "a/../../x", "/x", ".", "a/./b", "a//b", "dir/", "a\0b", "é" * 128, "a/" * 200 + "a", "\udcc3\udca9"],
)
def test_keys_that_a_folder_cannot_hold_are_refused_by_every_call(store, root, key):
    for call in (store.check_key, store.stat, store.read, store.delete, lambda key: store.write(key, b"x")):
        with pytest.raises(UsageError, match="cannot hold"):
            call(key)
    assert list(root.parent.rglob("*")) == [root]


@pytest.mark.parametrize(("name", "allowed"), [("a:b", False), ("a\\b", False), ("NUL.txt", False), ("null", True)])
def test_windows_names_are_checked(name, allowed, monkeypatch):
    monkeypatch.setattr(paths, "WINDOWS", True)
    assert (not paths.objection(f"in/{name}")) == allowed


@pytest.mark.usefixtures("_both_ways")
def test_links_never_lead_out_of_the_root(store, root, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "file").write_bytes(b"private")
    (root / "a").mkdir()
    (root / "a/folder").symlink_to(outside)
    (root / "file").symlink_to(outside / "file")
    for key in ("a/folder/file", "file"):
        for call in (store.stat, store.read):
            with pytest.raises(NotFound):
                call(key)
        store.delete(key)
    with pytest.raises(UsageError):
        store.write("a/folder/new", b"x")
    assert list(store.list("a/folder/")) == list(store.list("../")) == list(store.list(f"{outside}/")) == []
    store.write("file", b"mine")
    assert [(path.name, path.read_bytes()) for path in outside.iterdir()] == [("file", b"private")]


@pytest.mark.usefixtures("_both_ways")
def test_a_link_that_appears_during_an_upload_or_in_place_of_the_records_is_not_followed(store, root, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    upload = store.upload("a/b")
    (root / "a").symlink_to(outside)
    with pytest.raises(UsageError):
        upload.complete()
    (root / ".pdpstore").rename(tmp_path / "away")
    (root / ".pdpstore").symlink_to(outside)
    with pytest.raises(UsageError):
        store.write("c", b"x")
    with pytest.raises(Unavailable), store.lock("c"):
        pass
    assert list(outside.iterdir()) == []


def test_files_and_folders_do_not_displace_each_other(store, root):
    store.write("a/b", b"x")
    for key in ("a", "a/b/c"):
        with pytest.raises(UsageError, match="cannot hold"):
            store.check_key(key)
    (root / "empty").mkdir()
    store.write("empty", b"x")
    assert keys_of(store.list()) == ["a/b", "empty"]


@pytest.mark.usefixtures("_both_ways")
def test_what_is_no_file_is_flagged_and_never_blocks_a_read(store, root, monkeypatch):
    monkeypatch.chdir(root)  # a socket's path must be short
    os.mkfifo("pipe")
    os.symlink("loop", "loop")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    flagged = {info.key: info.unreadable for info in store.list()}
    assert flagged == {"pipe": "named pipe", "loop": "symbolic link", "socket": "socket"}
    for key in flagged:
        with pytest.raises(NotFound):
            store.read(key)


def test_what_the_user_may_not_read_is_flagged_and_denied(store, root):
    for key in ("open", "secret", "closed/inner"):
        store.write(key, b"x")
    for name in ("secret", "closed"):
        (root / name).chmod(0)

    def as_plain_user():
        if os.geteuid() == 0:
            os.chdir(root)
            os.setuid(65534)
        here = type(store)(".") if os.getcwd() == str(root) else store  # the test's folder is closed to others
        flagged = {info.key: info.unreadable for info in here.list()}
        assert flagged == {"open": "", "secret": "permission denied", "closed/": "permission denied"}
        for key in ("secret", "closed/inner"):
            with pytest.raises(Denied):
                here.read(key)

    with child_process(as_plain_user) as child:
        child.join()
    (root / "closed").chmod(0o700)
    assert child.exitcode == 0


@pytest.mark.skipif(sys.platform == "darwin", reason="APFS takes only UTF-8 names")
def test_names_that_are_not_utf8_work(store, root):
    (root / os.fsdecode(b"caf\xe9")).write_bytes(b"x")
    assert keys_of(store.list()) == ["caf\udce9"]
    store.write("caf\udce9", b"new")
    assert content_of(store, "caf\udce9") == b"new"


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_full_disk_loses_nothing_and_leaves_nothing(store, root, monkeypatch, call):
    store.write("a", b"old")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, call, failing(errno.ENOSPC))
    with pytest.raises(Unavailable, match="disk is full"):
        store.write("a", b"new")
    assert (root / "a").read_bytes() == b"old"
    assert list((root / ".pdpstore/tmp").iterdir()) == []


def test_a_file_system_without_hard_links_has_no_create_if_absent(store, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    with pytest.raises(NoCreateIfAbsent):
        store.write("a", b"", if_absent=True)


def test_a_copy_goes_on_where_the_kernel_gives_up(store, monkeypatch):
    data = noise(3 << 20)
    source = store.write("a", data)
    halves = iter([lambda source, target, _: os.write(target, os.read(source, 1000)), failing(errno.EXDEV)])
    monkeypatch.setattr(os, "copy_file_range", lambda *arguments: next(halves)(*arguments), raising=False)
    upload = store.upload("b")
    upload.copy(source, 5, len(data) - 5)
    upload.complete()
    assert content_of(store, "b") == data[5:-5]


def test_a_file_that_shrinks_during_a_read_is_no_short_object(store, root):
    store.write("a", bytes(100))
    with store.read("a") as reading, pytest.raises(Contested):
        os.truncate(root / "a", 10)
        reading.read(100)


def test_an_overwrite_keeps_the_files_permissions(store, root):
    store.write("a", b"old")
    (root / "a").chmod(0o640)
    store.write("a", b"new")
    assert (root / "a").stat().st_mode & 0o777 == 0o640


def test_only_old_temporary_files_are_cleared(store, root):
    running = store.upload("running")
    abandoned = root / ".pdpstore/tmp/abandoned"
    abandoned.touch()
    os.utime(abandoned, (0, 0))
    open_store(root).write("a", b"")
    assert not abandoned.exists()
    running.complete()


def test_pruning_never_fails_a_writer_in_the_same_folder(store, root):
    def churn(name):
        for _ in range(40):
            store.write(f"a/b/c/{name}", b"x")
            assert content_of(store, f"a/b/c/{name}") == b"x"
            store.delete(f"a/b/c/{name}")

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(churn, range(3)))
    assert os.listdir(root) == [".pdpstore"]


def test_a_lock_excludes_threads_and_processes(store, root):
    counter = root / "counter"
    counter.write_text("0")

    def count(number):
        own_store = open_store(root)
        for _ in range(50):
            with own_store.lock("counter"), own_store.lock(f"other {number}"):
                with own_store.lock("counter"):
                    value = int(counter.read_text())
                counter.write_text(str(value + 1))

    def count_in_threads():
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(count, range(3)))

    with child_process(count_in_threads) as child:
        count_in_threads()
        child.join()
    assert counter.read_text() == "300"
    assert os.listdir(root / ".pdpstore") == ["lock"]


def test_a_lock_holds_only_its_key_and_dies_with_its_process(store):
    holding = multiprocessing.get_context("fork").Event()

    def hold():
        with store.lock("a"):
            holding.set()
            os.read(os.pipe()[0], 1)

    def take():
        with store.lock("a"):
            return True

    with ThreadPoolExecutor(1) as threads:
        with child_process(hold):
            assert holding.wait(60)
            waiter = threads.submit(take)
            with store.lock("b"), pytest.raises(TimeoutError):
                waiter.result(0.1)
        assert waiter.result(60)
