"""Vaults made over objects that other tools wrote, and ways to see what adoption does."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pdpstore
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import Note, Remove
from pdpstore.records.notes import REFRESHED
from pdpstore.vault import write
from tests.harness.support import BLOCK, data, handle_of, host

FILES = {"a.txt": data(10), "empty": b"", "one": data(BLOCK, 1), "sub/b.raw": data(3 * BLOCK + 5, 2)}


def planted(place, files=FILES, **options):
    for key, content in files.items():
        if "://" in str(place):
            host(place).write(key, content)
        else:
            Path(place, key).parent.mkdir(parents=True, exist_ok=True)
            Path(place, key).write_bytes(content)
    return pdpstore.init(place, block_size=BLOCK, **options)


def many(count, size=20):
    return {f"d{number % 7}/{number:05}": data(size, number) for number in range(count)}


def logged(place):
    """(how, key) for every change to an object, and ("note", text), oldest first."""
    handle = handle_of(place)
    changes = [change for _, body in handle.log.forwards(handle.log.view()) for change in body]
    return [
        ("note", change.text) if isinstance(change, Note) else (change.how, os.fsdecode(change.key))
        for change in changes
        if isinstance(change, Put | Remove | Note) and change != REFRESHED
    ]


def on_read(monkeypatch, place, after=lambda key: None):
    """Gives the list of the objects opened from now on. `after` runs once each has been opened."""
    kind = type(host(place))
    opened = []
    read = kind.read

    def spy(self, key, *arguments, **options):
        reading = read(self, key, *arguments, **options)
        if not key.startswith(".pdpstore/"):
            opened.append(key)
            after(key)
        return reading

    monkeypatch.setattr(kind, "read", spy)
    return opened


class Died(BaseException):
    pass


def die_before_commit(place, key, content):
    """A write that reached the store, but not the log."""
    die_before_commit_with(handle_of(place), key, content)


def die_before_commit_with(handle, key, content):
    def die(proposal):
        raise Died

    handle.commit_locally = die
    try:
        write.put(handle, key, content)
    except Died:
        return
    raise AssertionError("the write was committed")


def tls_settings(folder):
    """Dask's settings for TLS, as docs/scale.md gives them, with one throw-away certificate for every role."""
    from distributed.security import Security

    made = Security.temporary()
    files = {"cert": folder / "dask.crt", "key": folder / "dask.key"}
    files["cert"].write_text(made.tls_client_cert)
    files["key"].write_text(made.tls_client_key)
    roles = {f"{role}.{kind}": path for role in ("scheduler", "worker", "client") for kind, path in files.items()}
    return {f"distributed.comm.tls.{name}": str(path) for name, path in (roles | {"ca-file": files["cert"]}).items()}


@contextmanager
def dask_cluster(folder, workers):
    """A real `dask scheduler` and `dask worker` processes, over TLS on loopback."""
    import dask
    import distributed

    settings = tls_settings(folder) | {"distributed.comm.require-encryption": True}
    variables = {f"DASK_{k.upper().replace('.', '__').replace('-', '_')}": str(v) for k, v in settings.items()}

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(folder / "scheduler.json")]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([*command, "--protocol", "tls"], cwd=folder, env=os.environ | variables, **quiet)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        start("scheduler", "--port", "0")
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", str(folder))
        processes = [start("worker", *options) for _ in range(workers)]
        with distributed.Client(scheduler_file=folder / "scheduler.json", timeout=90, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)
            address = client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        yield address, processes
