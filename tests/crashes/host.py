"""A store in memory, each of whose requests goes through the simulated process that makes it."""

import hashlib
import io
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count

from pdpstore.edit.lease import IN_FLIGHT_SECONDS
from pdpstore.errors import AlreadyExists, Contested, NotFound
from pdpstore.records.excuses import IN_FLIGHT
from pdpstore.store import RECORDS, ObjectInfo, Traits
from tests.crashes.processes import current


@dataclass(frozen=True)
class Kind:
    metadata_room: int = 2048
    local: bool = False
    versioned: bool = False
    honours_if_match: bool = True
    creates_if_absent: bool = True


KINDS = {
    "bucket": Kind(),
    "folder": Kind(metadata_room=0, local=True),
    "versioned": Kind(versioned=True),
    "no-metadata": Kind(metadata_room=0),
    "no-if-match": Kind(honours_if_match=False),
    "no-create-if-absent": Kind(creates_if_absent=False),
}


@dataclass(frozen=True)
class Stored:
    info: ObjectInfo
    data: bytes | None
    """None for a delete marker."""


class Host:
    place = address = "simulated://vault"

    def __init__(self, kind, network, records, changed):
        """`changed` is told of every change to an object: the process that asked for it, and the key."""
        self.kind = kind
        self._network = network
        self._changed = changed
        self.traits = Traits(kind.metadata_room, kind.local)
        self.stacks = {}
        self._serial = count(1)
        for key, data in records.items():
            self._put(key, data, {})

    def top(self, key):
        stack = self.stacks.get(key)
        return stack[-1] if stack and stack[-1].data is not None else None

    def _find(self, key, version=""):
        versions = (old for old in self.stacks.get(key, ()) if old.info.version == version and old.data is not None)
        if found := next(versions, None) if version else self.top(key):
            return found
        raise NotFound(f"there is no {key}")

    def _put(self, key, data, metadata):
        serial = str(next(self._serial))
        content = data or b""
        etag = serial if self.kind.local else hashlib.md5(content, usedforsecurity=False).hexdigest()
        version = serial if self.kind.versioned else ""
        stored = Stored(ObjectInfo(key, len(content), etag, self._network.now, version, dict(metadata)), data)
        self.stacks[key] = [*(self.stacks.get(key, ()) if version else ()), stored]
        return stored.info

    def _ask(self, label, effect):
        return current().request(label, effect, may_be_late=False)

    def change(self, verb, key, effect, in_flight=IN_FLIGHT):
        process = current()
        is_object = not key.startswith(RECORDS)

        def land():
            result = effect()
            if is_object:
                self._changed(process, key)
            return result

        # Without create-if-absent, a commit that outlives its writer can overwrite another: a stated limit.
        may_be_late = not self.kind.local and (is_object or self.kind.creates_if_absent)
        bounded = is_object and not self.kind.local
        return process.request(f"{verb} {_short(key)}", land, in_flight if bounded else math.inf, may_be_late)

    def check_key(self, key):
        pass

    def stat(self, key, version=""):
        return self._ask(f"stat {_short(key)} {version}", lambda: self._find(key, version).info)

    def read(self, key, start=0, end=None, version=""):
        found = self._ask(f"read {_short(key)}", lambda: self._find(key, version))
        reading = _Reading(found.data[start:end])
        reading.info = found.info
        return reading

    def write(self, key, data, metadata=None, *, if_absent=False):
        def effect():
            if if_absent and self.kind.creates_if_absent and self.top(key):
                raise AlreadyExists(key)
            return self._put(key, bytes(data), metadata or {})

        return self.change("write", key, effect)

    def upload(self, key, size_hint=0, like=None):
        return _Upload(self, key, like)

    def copy(self, source, key, metadata):
        return self.change("copy to", key, lambda: self._put(key, self.unchanged(source).data, metadata))

    def unchanged(self, info):
        top = self.top(info.key)
        if top is None or top.info.etag != info.etag:
            raise Contested(f"{info.key} changed while it was in use")
        return top

    def delete(self, key):
        self.change("delete", key, lambda: self._put(key, None, {}))

    def delete_version(self, key, version):
        def effect():
            self.stacks[key] = [old for old in self.stacks[key] if old.info.version != version]

        self.change(f"delete version {version} of", key, effect)

    def list(self, prefix="", limit=None):
        def effect():
            shown = (k for k in sorted(self.stacks) if k.startswith(RECORDS) == prefix.startswith(RECORDS))
            tops = (self.top(key) for key in shown if key.startswith(prefix))
            return [replace(top.info, metadata={}, version="") for top in tops if top][:limit]

        return iter(self._ask(f"list {_short(prefix)}", effect))

    def versions(self, key):
        def effect():
            stack = self.stacks.get(key, ()) if self.kind.versioned else ()
            return [replace(old.info, metadata={}) for old in reversed(stack) if old.data is not None]

        return iter(self._ask(f"list versions of {key}", effect))

    def lock(self, key):
        return current().holding(key) if self.kind.local else nullcontext()


def _short(key):
    return key.removeprefix(RECORDS).replace("9999999999999", "")[:24]


class _Reading(io.BytesIO):
    info: ObjectInfo


class _Upload:
    def __init__(self, host, key, like):
        self._host = host
        self._key = key
        self._like = like
        self._data = bytearray()
        self._completed = None

    def write(self, data):
        self._data += data

    def copy(self, source, start, end):
        self._data += self._host._ask("copy part", lambda: self._host.unchanged(source).data[start:end])

    def flush(self):
        self._host._ask("send part", lambda: None)

    def complete(self):
        host = self._host
        like = self._like

        def effect():
            if self._completed:
                raise Contested("the upload has ended")
            if like and host.kind.honours_if_match:
                host.unchanged(like)
            self._completed = host._put(self._key, bytes(self._data), {})
            return self._completed

        if like and not host.kind.honours_if_match:
            began = host._network.now
            host._ask(f"stat {self._key}", lambda: host.unchanged(like))
            return host.change("complete", self._key, effect, IN_FLIGHT_SECONDS - (host._network.now - began))
        return host.change("complete", self._key, effect)

    def abort(self):
        pass
