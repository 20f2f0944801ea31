"""A simulated user works on a watched vault for many rounds, while its bytes now and then rot."""

import random

import pytest

import pdpstore
from tests.harness.proxy import proxy_for
from tests.harness.support import BLOCK, cli, flip, host, stored


class FolderUser:
    def __init__(self, place):
        self.place = place

    def write(self, key, content):
        host(self.place).write(key, content)

    def rename(self, old, new):
        store = host(self.place)
        store.rename(store.stat(old), new)

    def rot(self, key):
        flip(self.place, key)


class BucketUser(FolderUser):
    """A server notices bytes that change on its own disk, so the rot is put into its replies."""

    def __init__(self, place, proxy):
        super().__init__(place)
        self._rotten = set()
        proxy.spoil("GET", self._answer)

    def _answer(self, request):
        reply = request.forward()
        from_start = request.headers.get("Range", "bytes=0-").startswith("bytes=0-")
        if reply.body and from_start and reply.headers.get("etag", "").strip('"') in self._rotten:
            reply.body = bytes([reply.body[0] ^ 1]) + reply.body[1:]
        return reply

    def rename(self, old, new):
        store = host(self.place)
        rotten = store.stat(old).etag in self._rotten
        content = stored(self.place, old)
        store.write(new, bytes([content[0] ^ rotten]) + content[1:])
        store.delete(old)

    def rot(self, key):
        self._rotten.add(host(self.place).stat(key).etag)


@pytest.fixture
def user(place, request, monkeypatch):
    if "://" not in place:
        yield FolderUser(place)
        return
    with proxy_for(request.getfixturevalue("s3_server").endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield BucketUser(place, proxy)


def act(user, chance, files, name):
    """`files` has the content of each sound file."""
    key = chance.choice(sorted(files))
    action = chance.choice(["edit", "append", "rename", "add", "add", "delete"])
    if action == "rename":
        user.rename(key, name)
        files[name] = files.pop(key)
    elif action == "delete" and len(files) > 10:
        host(user.place).delete(key)
        del files[key]
    else:
        key = name if action in ("add", "delete") else key
        old = files.get(key, b"")
        at = chance.randrange(len(old) + 1) if action == "edit" else len(old)
        new = chance.randbytes(chance.choice([8, 100, 2 * BLOCK]))
        files[key] = old[:at] + new + old[at + len(new) :]
        user.write(key, files[key])


@pytest.mark.parametrize("rounds", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_no_false_alarm_and_every_corruption_is_named(user, place, rounds):
    chance = random.Random(rounds)
    files = {f"d{number % 3}/start{number}": chance.randbytes(BLOCK + 100) for number in range(20)}
    for key, content in files.items():
        user.write(key, content)
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.adopt()
    named = 0
    for number in range(rounds):
        rotten = chance.choice(sorted(files)) if number % 4 == 1 else None
        if rotten:
            del files[rotten]
            user.rot(rotten)
            if number % 8 == 1:
                user.rename(rotten, rotten := f"moved/{number}")
        for step in range(chance.randrange(5)):
            act(user, chance, files, f"d{step}/{number}")
        report = cli("watch", place, "--once", "--follow", "--follow-deletes", "--json").json
        assert {one["key"]: one["status"] for one in report["findings"]} == ({rotten: "corrupt"} if rotten else {})
        assert report["verdict"] == ("damaged" if rotten else "intact")
        if rotten:
            vault.delete(rotten)
            named += 1
    assert named == rounds // 4
    assert {tracked.key: vault.get(tracked.key) for tracked in vault.list()} == files
