"""Makes the stored vaults that every later version must open: `python -m tests.frozen.freezing NEW_FOLDER`.

Run it once for each new format. What it wrote for an earlier one is never made again, nor edited.
"""

import base64
import hashlib
import json
import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from moto import mock_aws

import pdpstore
from pdpstore.server.app import create_app
from pdpstore.server.listener import Listener
from tests.harness.servers import Server, new_session
from tests.harness.support import BLOCK, cli, data, host, snapshot

BUCKET = "frozen"
PASSPHRASE = "frozen for ever"


def run(*arguments, home="owner"):
    with mock.patch.dict(os.environ, PDPSTORE_HOME=f"homes/{home}"):
        ran = cli(*arguments)
    assert ran.code == 0, ran.err
    return ran.out


@contextmanager
def serving(place):
    with Listener(create_app([place]), "127.0.0.1", 0).in_background() as url:
        yield url


def started(place, **options):
    vault = pdpstore.init(place, block_size=BLOCK, home="homes/owner", **options)
    for seed, (key, size) in enumerate({"empty": 0, "small": 100, "dir/café ☕": 3 * BLOCK + 7, "gone": 9}.items()):
        vault.put(key, data(size, seed))
    vault.delete("gone")
    return vault


def joined(vault, name, **options):
    home = f"homes/{name}"
    return pdpstore.join(vault.add_member(pdpstore.identity(home=home), name, **options), home=home)


def plain(place):
    vault = started(place)
    host(place).write("adopted", data(2 * BLOCK, 7))
    vault.adopt()
    return vault


def edited(place):
    vault = started(place)
    vault.put("edited", data(6 * BLOCK, 8))
    vault.insert("edited", BLOCK + 1, b"inserted")
    vault.replace("edited", 3 * BLOCK, b"replaced")
    vault.remove("edited", 5 * BLOCK, 100)
    vault.append("edited", b"appended")
    vault.put("dir/café ☕", data(2 * BLOCK, 9))
    vault.gc()
    return vault


def shared(place, anonymous=False):
    vault = started(place, anonymous=anonymous)
    for seed, name in enumerate(["member", "guest", "leaver"]):
        joined(vault, name, guest=name == "guest" and not anonymous).put(f"by-{name}", data(BLOCK + 1, seed))
    vault.revoke("leaver")
    return vault


MAKERS = {
    "folder": lambda place: plain("folder"),
    "plain": plain,
    "edited": edited,
    "shared": shared,
    "anonymous": lambda place: shared(place, anonymous=True),
    "mirror": lambda place: started(place, sites=[f"{place}-2"]),
    "spread": lambda place: started(place, sites=[f"{place}-2", f"{place}-3"], spread="2+1"),
}


def freeze(name):
    """Each vault ends with a checkpoint and one commit after it."""
    vault = MAKERS[name](f"s3://{BUCKET}/{name}")
    vault.sync()
    vault.put("last", b"after the checkpoint")
    vault.verify(full=True)
    place = "folder" if name == "folder" else vault.place
    places = [place, *(f"{place}-{n}" for n in range(2, {"mirror": 3, "spread": 4}.get(name, 2)))]
    stores = {
        site: {key: [base64.b64encode(body).decode(), dict(meta)] for key, (body, meta) in snapshot(site).items()}
        for site in places
    }
    digests = {found.key: hashlib.sha256(vault.get(found.key)).hexdigest() for found in vault.list()}
    Path(f"{name}.json").write_text(json.dumps({"sha256": digests, "stores": stores}, indent=1, sort_keys=True) + "\n")
    run("key", "export", place, "--out", f"{name}.key")


def freeze_papers():
    """What users keep beside the plain and the shared vault."""
    place = f"s3://{BUCKET}/plain"
    run("key", "export", place, "--public", "--out", "plain.public")
    run("grant", place, run("identity", home="auditor").strip(), "--expires", "100y", "--out", "plain.grant")
    with serving(place) as url:
        run("audit", "--grant", "plain.grant", "--prover", url, "--receipt", "plain.receipt", home="auditor")
    run("member", "invite", f"s3://{BUCKET}/shared", "member", "--out", "shared.invitation")
    run("trace", f"s3://{BUCKET}/anonymous/by-member", "--out", "anonymous.trace")
    with mock.patch.dict(os.environ, PDPSTORE_PASSPHRASE=PASSPHRASE):
        run("key", "import", "plain.key", home="careful")
        run("key", "export", place, "--out", "plain.locked", home="careful")


def main(target):
    environment = Server("").environment
    del environment["AWS_ENDPOINT_URL"]  # moto answers only for AWS's own host names
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, environment, clear=True), mock_aws():
        os.chdir(scratch)
        new_session().client("s3").create_bucket(Bucket=BUCKET)
        for name in MAKERS:
            freeze(name)
        freeze_papers()
        shutil.copytree(".", target, ignore=shutil.ignore_patterns("folder", "*lock", "careful", "leaver"))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
