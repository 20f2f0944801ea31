"""What tests do to a vault behind its back, and a way to run the command line in this process."""

import contextlib
import io
import json
import os
import random
from pathlib import Path
from typing import NamedTuple

from pdpstore.cli import app
from pdpstore.home.home import Home
from pdpstore.operations import open_vault
from pdpstore.vault.connection import Connection

BLOCK = 4096


def data(size, seed=0):
    return random.Random(seed).randbytes(size)


def handle_of(place, home=None):
    """A handle with nothing remembered, as a new process would have."""
    return open_vault.open_root(place, Home(home), Connection())


def host(place):
    """The store as its provider reaches it, with no pdpstore in between."""
    return Connection().open(place)


def stored(place, key):
    with host(place).read(key) as reading:
        return reading.read(reading.info.size)


def overwrite(place, key, content):
    """Replace an object's bytes and keep its metadata; in a folder, its time and inode too."""
    store = host(place)
    if not store.traits.local:
        store.write(key, content, store.stat(key).metadata)
        return
    path = Path(place, key)
    before = path.stat()
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip(place, key, *offsets):
    content = bytearray(stored(place, key))
    for offset in offsets or (0,):
        content[offset] ^= 1
    overwrite(place, key, bytes(content))


def snapshot(place):
    """Every object and record, with its metadata."""
    store = host(place)
    keys = [info.key for prefix in ("", ".pdpstore/") for info in store.list(prefix)]
    return {key: (stored(place, key), store.stat(key).metadata) for key in keys}


def restore(place, saved):
    store = host(place)
    now = snapshot(place)
    for key in now.keys() - saved.keys():
        store.delete(key)
    for key, (content, metadata) in saved.items():
        if now.get(key) != (content, metadata):
            store.write(key, content, metadata)


def findings(report):
    return [(finding.key, finding.status, finding.ranges) for finding in report.findings]


def statuses(report):
    return {finding.key: finding.status for finding in report.findings}


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*arguments):
    out = io.StringIO()
    err = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = app.run([str(argument) for argument in arguments])
    assert "Traceback" not in err.getvalue(), err.getvalue()
    return Ran(code, out.getvalue(), err.getvalue())


def upload_in_parts(client, bucket, key, parts):
    """One multipart upload through an application's client. Returns the object's bytes."""
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    sent = [
        {"PartNumber": number, "ETag": client.upload_part(**upload, PartNumber=number, Body=part)["ETag"]}
        for number, part in enumerate(parts, 1)
    ]
    client.complete_multipart_upload(**upload, MultipartUpload={"Parts": sent})
    return b"".join(parts)


def parts_for_a_digest_file():
    """The fewest that get one on a real server, in a vault with the default size of block."""
    return [data(5 << 20, seed) for seed in range(7)] + [data(1 << 20)]
