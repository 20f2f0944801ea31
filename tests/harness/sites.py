import shutil
from pathlib import Path

import pytest

import pdpstore
from pdpstore.vault.write import Write
from tests.harness.support import BLOCK, data, handle_of, snapshot

CONTENTS = {"large": data(9 * BLOCK + 17, 1), "dir/two": data(2 * BLOCK, 2), "tiny": b"x", "empty": b""}


class Sites:
    """A vault over folders, and what can befall them."""

    def __init__(self, root, count, spread=None):
        self.places = [str(root / f"site{number}") for number in range(count)]
        self.vault = pdpstore.init(self.places[0], block_size=BLOCK, sites=self.places[1:], spread=spread)
        for key, content in CONTENTS.items():
            self.vault.put(key, content)

    def reopened(self):
        return pdpstore.open(self.places[0])

    def wipe(self, number):
        shutil.rmtree(self.places[number])

    def shards(self, number):
        return sorted(Path(self.places[number]).glob(".pdpstore/data/*/*"), key=lambda path: -path.stat().st_size)

    def read_all(self):
        vault = self.reopened()
        return {found.key: vault.get(found.key) for found in vault.list()}


def objects(place):
    return {key: content for key, (content, _) in snapshot(place).items() if not key.startswith(".pdpstore/")}


class Died(BaseException):
    pass


def dies_before_its_commit(place, key, content):
    write = Write(handle_of(place), key)
    tagging = write.tagging()
    tagging.feed(content)

    def store(metadata):
        write.handle.store.write(key, content, metadata)
        raise Died

    with pytest.raises(Died):
        write.publish(tagging.finish(), store)


def member_of(vault, home, name="ann"):
    return pdpstore.join(vault.add_member(pdpstore.identity(home=home), name), home=home)


def blamed(report):
    return {(finding.site, finding.key, finding.status) for finding in report.findings}


@pytest.fixture
def mirror(tmp_path):
    return Sites(tmp_path, 3)


@pytest.fixture
def pair(tmp_path):
    return Sites(tmp_path, 2)


@pytest.fixture
def spread(tmp_path):
    pytest.importorskip("pyeclib", reason="parity has wheels for Linux only")
    return Sites(tmp_path, 3, "2+1")


@pytest.fixture
def outage(monkeypatch):
    """Takes a folder off the air: every request to it fails as one to a dead server does."""
    from pdpstore_adapters.folder.store import FolderStore

    down = set()

    def guarded(method):
        def call(store, *arguments, **options):
            if store.place in down:
                raise pdpstore.Unavailable(f"{store.place} does not answer")
            return method(store, *arguments, **options)

        return call

    for name in ("stat", "read", "write", "upload", "delete", "list"):
        monkeypatch.setattr(FolderStore, name, guarded(getattr(FolderStore, name)))
    return down
