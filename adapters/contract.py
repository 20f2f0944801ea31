"""The Store protocol's contract, as pytest tests. Subclass it, and give it an empty store:

class TestMyStore(StoreContract):
    @pytest.fixture
    def store(self):
        return open_store("mine://fresh/root")
"""

import hashlib
import random
import threading
import time
import zlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import pytest

from pdpstore.errors import AlreadyExists, Contested, NotFound, UsageError
from pdpstore.store import RECORDS, ObjectInfo, Store, metadata_size

MIB = 1 << 20

AWKWARD_KEYS = (
    *("a b", "a+b", "a%20b", "100%", "a&b=c?d#e", "<a>'\"", "line\rbreak", "line\nbreak", " edges ", "~*!$"),
    *("caf\u00e9", "cafe\u0301", "日本語/😀", "Case", "case", "...", "-rf", ".pdpstore-not", "deep/" * 30 + "er"),
)
PATH_LIKE_KEYS = ("a//b", "/a", "b\\c", "dir/", "./a", "../outside", "a/../b")
"""Keys that some servers tidy up as if they were paths."""


def content_of(store: Store, key: str, start: int = 0, end: int | None = None, version: str = "") -> bytes:
    with store.read(key, start, end, version) as reading:
        return b"".join(iter(lambda: reading.read(MIB), b""))


def keys_of(listing: Iterable[ObjectInfo]) -> list[str]:
    return sorted(info.key for info in listing)


def noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


class StoreContract:
    """The tests that every `Store` must pass. Subclass it and provide a `store` fixture."""

    atomic_create = True
    """False only for a mock whose create-if-absent is not atomic under threads."""
    rewrites_keys = False
    """True for a server known to tidy `PATH_LIKE_KEYS` up, or to refuse them, where the adapter cannot tell."""
    hides_keys_below_objects = False
    """True for a server that keeps `a/b` beside `a`, but leaves it out of listings."""

    @pytest.mark.parametrize("size", [0, 1, 70_000])
    def test_write_stat_read_and_list_agree(self, store: Store, size: int) -> None:
        written = store.write("a/b", memoryview(noise(size)))
        with store.read("a/b") as reading:
            assert reading.read(size + 1) == noise(size)
            assert reading.read(1) == b""
        assert written.etag and '"' not in written.etag
        for info in (written, store.stat("a/b"), reading.info, *store.list()):
            assert (info.key, info.size, info.etag, info.unreadable) == ("a/b", size, written.etag, "")
        assert abs(store.stat("a/b").modified - time.time()) < 900

    def test_an_overwrite_replaces_the_bytes_and_the_etag(self, store: Store) -> None:
        etags = {store.write("a", bytes([number])).etag for number in range(5)}
        assert (len(etags), content_of(store, "a")) == (5, b"\4")

    @pytest.mark.parametrize("data", [b"", b"0123456789"])
    def test_ranges_are_slices(self, store: Store, data: bytes) -> None:
        store.write("a", data)
        for start, end in [(0, 1), (3, 7), (9, None), (0, 99), (5, 1 << 70), (4, 4), (7, 3), (10, None), (99, 200)]:
            with store.read("a", start, end) as reading:
                assert reading.read(2) + reading.read(0) + reading.read(99) == data[start:end], (start, end)
                assert reading.info.size == len(data)

    def test_a_read_can_be_left_half_way(self, store: Store) -> None:
        store.write("a", noise(MIB))
        for start in range(3):
            with store.read("a", start) as reading:
                assert reading.read(5) == noise(MIB)[start : start + 5]

    @pytest.mark.parametrize("key", ["nothing", "folder", "folder/file/below"])
    def test_what_is_not_there_is_not_found_and_can_be_deleted(self, store: Store, key: str) -> None:
        store.write("folder/file", b"x")
        with pytest.raises(NotFound):
            store.stat(key)
        for start, end in [(0, None), (1, 2), (0, 0)]:
            with pytest.raises(NotFound):
                content_of(store, key, start, end)
        store.delete(key)
        assert keys_of(store.list()) == ["folder/file"]

    def test_a_deleted_key_and_its_parents_are_free_again(self, store: Store) -> None:
        store.write("a/b/c", b"old")
        store.delete("a/b/c")
        assert keys_of(store.list()) == []
        store.write("a/b/c", b"again", if_absent=True)
        store.delete("a/b/c")
        store.write("a", b"new")
        assert content_of(store, "a") == b"new"

    def test_create_if_absent_keeps_the_first(self, store: Store) -> None:
        store.write("a", b"first", if_absent=True)
        with pytest.raises(AlreadyExists):
            store.write("a", b"second", if_absent=True)
        assert content_of(store, "a") == b"first"

    def test_racing_creates_have_one_winner(self, store: Store) -> None:
        def create(number: int) -> bytes:
            try:
                store.write("log/1", b"%d" % number, if_absent=True)
            except AlreadyExists:
                return b""
            return b"%d" % number

        with ThreadPoolExecutor(6 if self.atomic_create else 1) as threads:
            winners = list(filter(None, threads.map(create, range(6))))
        assert winners == [content_of(store, "log/1")]

    def test_metadata_fills_the_stated_room(self, store: Store) -> None:
        room = store.traits.metadata_room
        metadata = {"name": "v" * (room - metadata_size({"name": ""}))} if room else {}
        store.write("a", b"x", metadata)
        with store.read("a") as reading:
            assert reading.info.metadata == store.stat("a").metadata == metadata
        assert [info.metadata for info in store.list()] == [{}]
        store.write("a", b"y")
        assert store.stat("a").metadata == {}

    def test_checksums_are_of_the_whole_object(self, store: Store) -> None:
        data = noise(1000)
        store.write("a", data)
        true = {name: hashlib.new(name, data).hexdigest() for name in ("md5", "sha1", "sha256")}
        true["crc32"] = f"{zlib.crc32(data):08x}"
        with store.read("a") as whole, store.read("a", 1, 9) as part:
            assert whole.info.checksums.items() <= true.items()
            assert not part.info.checksums

    def test_awkward_keys_are_kept_exactly_or_refused(self, store: Store) -> None:
        kept = []
        for key in ("a", "b", "a/b", *AWKWARD_KEYS, *(() if self.rewrites_keys else PATH_LIKE_KEYS)):
            try:
                store.check_key(key)
            except UsageError:
                with pytest.raises(UsageError):
                    store.write(key, b"refused")
            else:
                store.write(key, key.encode())
                kept.append(key)
        assert {"a b", "a+b", "a%20b", "日本語/😀"} <= set(kept)
        hidden = {"a/b"} if self.hides_keys_below_objects else set()
        assert keys_of(store.list()) == sorted(set(kept) - hidden)
        assert [content_of(store, key).decode() for key in kept] == kept
        assert keys_of(store.list("a+")) == ["a+b"]

    @pytest.mark.parametrize("key", ["", "k" * 100_000, "\ud800"], ids=["empty", "huge", "no text"])
    def test_impossible_keys_are_refused(self, store: Store, key: str) -> None:
        for call in (store.check_key, store.upload, lambda key: store.write(key, b"")):
            with pytest.raises(UsageError):
                call(key)

    def test_a_prefix_is_plain_text(self, store: Store) -> None:
        keys = ["a-b", "a/b", "a/c/d", "ab", "b"]
        for key in keys:
            store.write(key, b"x")
        for prefix in ["", "a", "a/", "a/c", "a/c/d", "a/c/d/", "a-", "c", "c/d/"]:
            assert keys_of(store.list(prefix)) == [key for key in keys if key.startswith(prefix)], prefix

    def test_records_show_only_when_asked_for(self, store: Store) -> None:
        for key in (RECORDS + "log/1", ".profile", f"inner/{RECORDS}x"):
            store.write(key, b"x")
        with store.lock("a"):
            assert keys_of(store.list()) == [".profile", f"inner/{RECORDS}x"]
            assert keys_of(store.list(".p")) == keys_of(store.list(".p", limit=1)) == [".profile"]
            assert keys_of(store.list(RECORDS)) == keys_of(store.list(RECORDS + "l")) == [RECORDS + "log/1"]

    def test_a_limit_gives_the_first_keys_in_order(self, store: Store) -> None:
        keys = [f"{RECORDS}log/{number:02}" for number in range(12)]
        for key in random.Random(1).sample(keys, len(keys)):
            store.write(key, b"x")
        for limit in (0, 1, 5, 99):
            assert [info.key for info in store.list(RECORDS + "log/", limit)] == keys[:limit]

    def test_versions_begin_with_the_current_one(self, store: Store) -> None:
        store.write("ab", b"another key")
        assert list(store.versions("a")) == []
        written = [store.write("a", data) for data in (b"old", b"newer")]
        found = [(info.version, content_of(store, "a", version=info.version)) for info in store.versions("a")]
        if written[0].version:
            assert found == [(written[1].version, b"newer"), (written[0].version, b"old")]
        else:
            assert found in ([], [("", b"newer")])

    @pytest.mark.parametrize("size", [0, 1000, 9 * MIB])
    def test_an_upload_shows_only_once_complete(self, store: Store, size: int) -> None:
        data = noise(size)
        upload = store.upload("a")
        for start in range(0, size, 3 * MIB + 1):
            upload.write(data[start : start + 3 * MIB + 1])
        upload.flush()
        assert keys_of(store.list()) == keys_of(store.list(RECORDS)) == []
        info = upload.complete()
        upload.abort()
        assert (info.key, info.size, info.etag) == ("a", size, store.stat("a").etag)
        assert content_of(store, "a") == data

    def test_an_aborted_upload_changes_nothing(self, store: Store) -> None:
        store.write("a", b"old")
        upload = store.upload("a")
        upload.write(bytes(9 * MIB))
        upload.abort()
        upload.abort()
        with pytest.raises(UsageError):
            upload.complete()
        assert content_of(store, "a") == b"old"

    @pytest.mark.parametrize(
        ("key", "size", "at"), [("a", 100, 40), ("a +é", 15 * MIB, 5 * MIB + 1), ("%41", 5 * MIB + 9, 5 * MIB)]
    )
    def test_an_edit_joins_copies_and_writes(self, store: Store, key: str, size: int, at: int) -> None:
        data = noise(size)
        old = store.write(key, data, {"mine": "kept", "pdpstore": "dropped"} if store.traits.metadata_room else None)
        upload = store.upload(key, size, like=old)
        upload.copy(old, 0, at)
        upload.write(b"new")
        upload.copy(old, at, at)
        upload.copy(old, at + 1, size)
        assert upload.complete().size == size + 2
        assert content_of(store, key) == data[:at] + b"new" + data[at + 1 :]
        assert store.stat(key).metadata == ({"mine": "kept"} if store.traits.metadata_room else {})

    @pytest.mark.parametrize("size", [10, 6 * MIB])
    def test_an_edit_does_not_overwrite_a_newer_write(self, store: Store, size: int) -> None:
        old = store.write("a", noise(size))
        upload = store.upload("a", like=old)
        upload.copy(old, 0, size)
        upload.flush()
        store.write("a", b"newer")
        with pytest.raises(Contested):
            upload.complete()
        assert content_of(store, "a") == b"newer"

    @pytest.mark.parametrize("size", [10, 6 * MIB])
    def test_a_copy_never_takes_bytes_from_a_replaced_source(self, store: Store, size: int) -> None:
        old = store.write("a", noise(size))
        store.write("a", bytes(size))
        upload = store.upload("b")
        try:
            upload.copy(old, 0, size)
            upload.complete()
        except Contested:
            assert keys_of(store.list()) == ["a"]
        else:
            assert old.version and content_of(store, "b") == noise(size)

    def test_a_copy_past_the_end_is_refused(self, store: Store) -> None:
        source = store.write("a", b"short")
        with pytest.raises(UsageError):
            store.upload("b").copy(source, 0, 6)

    def test_a_lock_is_reentrant_and_where_local_excludes_other_threads(self, store: Store) -> None:
        entered = threading.Event()

        def enter() -> None:
            with store.lock("a"):
                entered.set()

        with ThreadPoolExecutor(1) as threads:
            with store.lock("a"), store.lock("a"), store.lock("b"):
                other = threads.submit(enter)
                assert entered.wait(0.05 if store.traits.local else 60) != store.traits.local
            other.result(60)
