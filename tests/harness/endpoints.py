"""An owner, an auditor with a home of its own, and endpoints between them, in this process or in another."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.home.home import Home
from pdpstore.log.proposals import Proposal
from pdpstore.protocol.messages import WHOLE, OpenRequest
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import to_file
from pdpstore.remote import client, granting
from pdpstore.remote.client import read_grant
from pdpstore.remote.envelopes import HEADER, Credentials, ReplyKey
from pdpstore.scheme import curve
from pdpstore.server.app import create_app
from pdpstore.server.listener import Listener
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, data, handle_of

OBJECTS = {"a": data(5 * BLOCK + 7, 1), "dir/b": data(3 * BLOCK, 2), "small": data(100, 3)}


def make_vault(place, objects=OBJECTS):
    vault = pdpstore.init(place, block_size=BLOCK)
    for key, content in objects.items():
        vault.put(key, content)
    return vault


def checkpoint(place):
    handle = handle_of(place)
    handle.log.view()
    return handle.commit(Proposal(lambda _: [], checkpoint=True))


class Brazen(Prover):
    """Proves from zeros whatever it has lost, hides that, and does not check its own proof."""

    def _try_proof(self, prepared, targets):
        block_reader = prepared.block_reader

        def read(targets, take):
            for batch in block_reader.batches(targets):
                sound = block_reader.fetch(batch)[1]
                for target in batch:
                    take(target.position, sound.get(target.position, bytes(target.end - target.start)))
            return True

        block_reader.read = read
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(curve, "require_cancelling", lambda *_: None)
            return super()._try_proof(prepared, targets)


def serving(*places, **options):
    return Listener(create_app(places, **options), "127.0.0.1", 0).in_background()


@contextlib.contextmanager
def serving_process(*arguments, environment=None):
    """`pdpstore serve` on a free port. Gives the process and its address."""
    command = [sys.executable, "-m", "pdpstore", "serve", *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | (environment or {})) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.terminate()


class Visitor:
    """A third party: an identity, and whatever grants it is given."""

    def __init__(self, folder):
        self.home = Home(folder)
        self.identity = self.home.identity().identity()
        self.key = self.home.identity().signing_key()
        self._count = 0

    def keep(self, grant):
        self._count += 1
        path = Path(self.home.path, f"{self._count}.grant")
        path.write_text(grant.to_text())
        return path

    def granted(self, place, lifetime=3600, **terms):
        return self.keep(granting.issue(handle_of(place), self.key.public, lifetime, **terms))

    def credentials(self, grant):
        return Credentials(self.key, read_grant(Path(grant)))

    def audits(self, files, urls, options=None, **checks):
        return [self.audit_of(one, options) for one in client.subjects(files, urls, self.home, **checks)]

    def audit_of(self, subject, options=None):
        checks = {"also_pinned": subject.also_pinned, "check_head": subject.check_head}
        return new_audit(subject.name, subject.channel(), subject.owner, self.home, options or AuditOptions(), **checks)

    def audit(self, grant, url, options=None, **checks):
        return self.audits([grant], [url], options, **checks)[0].run()


def open_request(place):
    return to_file(OpenRequest(handle_of(place).vault, (), WHOLE))


def envelope_of(credentials, route="open", body=b""):
    return credentials.sign(route, body, ReplyKey().public)


def signed(credentials, body, route="open"):
    return {HEADER: envelope_of(credentials, route, body).to_header()}


def connect(url):
    return socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), timeout=20)


@contextlib.contextmanager
def raw_server(behave):
    """Hands each connection to `behave`, one after another. Gives the address."""

    def accept():
        while True:
            with listening.accept()[0] as connection, contextlib.suppress(OSError):
                if stopping.is_set():
                    return
                behave(connection)

    stopping = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listening:
        url = f"http://127.0.0.1:{listening.getsockname()[1]}"
        thread = threading.Thread(target=accept, daemon=True)
        thread.start()
        try:
            yield url
        finally:
            stopping.set()
            connect(url).close()
            thread.join(20)


def read_request(connection):
    with connection.makefile("rb") as stream:
        lines = []
        while (line := stream.readline()).strip():
            lines.append(line)
        length = next(int(line.split(b":")[1]) for line in lines if line.lower().startswith(b"content-length"))
        return b"".join(lines) + b"\r\n" + stream.read(length)


def tapped(url, received):
    """A relay to an endpoint that keeps every byte of each reply, headers and all."""

    def relay(connection):
        with connect(url) as upstream, upstream.makefile("rb") as stream:
            upstream.sendall(read_request(connection).replace(b"Connection: keep-alive", b"Connection: close", 1))
            received.append(stream.read())
        connection.sendall(received[-1])

    return raw_server(relay)
