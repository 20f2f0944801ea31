"""Real writer processes on overlapping keys, killed at random, and the check of what they leave behind.

An object is a header that names the put which made it, then a line for each edit since. Before and after each
operation its writer notes the time in a journal. So the final bytes say which operations they come from, and the
journals say whether an acknowledged one should have come later.
"""

import itertools
import math
import multiprocessing
import os
import random
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import pdpstore
from pdpstore.edit import lease
from tests.harness.servers import new_session
from tests.harness.support import BLOCK, data

KEYS = ("k0", "k1", "folder/k2", "folder/k3")
LINE = 32


def _line(name):
    return name.encode().ljust(LINE)


def body_of(name):
    return _line(name) + data(random.Random(name).choice((64, BLOCK * 2 + 64)), name)


def write_for_ever(place, home, journal, writer):
    # A killed process leaves no request on its way, so the next editor need not wait a minute for one.
    lease.LEASE_SECONDS = 2
    lease.IN_FLIGHT_SECONDS = 0
    client = new_session().client("s3") if place.startswith("s3://") else None
    mode = "background" if Path(home).name == "home0" else "wait"
    vault = pdpstore.open(place, home=home, client=client, **({"commit": mode} if mode == "background" else {}))
    chance = random.Random(writer)
    descriptor = os.open(journal, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for number in range(10**9):
        name = f"{writer}.{number}"
        key = chance.choice(KEYS)
        kind = chance.choices(["put", "insert", "delete", "get", "sync", "gc"], [30, 40, 8, 16, 3, 3])[0]
        os.write(descriptor, f"{name} began {time.monotonic()} {kind} {key}\n".encode())
        try:
            outcome = _operate(vault, kind, key, name)
        except (pdpstore.NotFound, pdpstore.Unavailable):
            outcome = "refused"
        except Exception as error:
            outcome = "raised"
            kind = repr(error)
        os.write(descriptor, f"{name} {outcome} {time.monotonic()} {kind}\n".encode())


def _operate(vault, kind, key, name):
    match kind:
        case "put":
            vault.put(key, body_of(name))
        case "insert":
            vault.insert(key, LINE, _line(name))
        case "delete":
            vault.delete(key)
        case "get":
            parse(vault.get(key))
        case "sync" if errors := vault.sync().errors:
            raise errors[0]
        case "gc":
            vault.gc()
    return "acknowledged"


def parse(content):
    """The put, then the edits from the oldest on."""
    put = content[:LINE].decode().strip()
    rest = body_of(put)[LINE:]
    assert content.endswith(rest)
    edits = [content[at : at + LINE].decode().strip() for at in range(LINE, len(content) - len(rest), LINE)]
    assert len(set(edits)) == len(edits), "an edit was made twice"
    return [put, *reversed(edits)]


@dataclass
class Noted:
    name: str
    kind: str
    key: str
    began: float
    acknowledged: float = math.inf


def read_journal(journal):
    noted = {}
    for line in Path(journal).read_text().splitlines():
        name, what, moment, rest = line.split(" ", 3)
        assert what != "raised", rest
        if what == "began":
            noted[name] = Noted(name, *rest.split(), float(moment))
        elif what == "acknowledged":
            noted[name].acknowledged = float(moment)
    return noted


def check_nothing_lost(vault, noted):
    """An acknowledged write is in the final bytes, or they come from a put or delete that can have been later."""
    for key in KEYS:
        writes = [op for op in noted.values() if op.key == key and op.kind in ("put", "insert", "delete")]
        try:
            survivors = parse(vault.get(key))
            overwritten_by = noted[survivors[0]].acknowledged
        except pdpstore.NotFound:
            survivors = []
            overwritten_by = max((op.acknowledged for op in writes if op.kind == "delete"), default=0)
        acknowledged = (op for op in writes if op.acknowledged < math.inf)
        lost = [op for op in acknowledged if op.name not in survivors and op.began > overwritten_by]
        assert not lost, f"{key} holds {survivors}"


def check_all_logged(vault, noted):
    """The final bytes speak only for the last writes. The log must have an entry for every acknowledged one."""
    logged = {}
    for event in vault.log(actions=("put", "superseded", "insert", "edit")):
        logged[event.key] = logged.get(event.key, 0) + 1
    for key in KEYS:
        writes = [op for op in noted.values() if op.key == key and op.kind in ("put", "insert")]
        assert sum(op.acknowledged < math.inf for op in writes) <= logged.get(key, 0)


def kill_writers(place, scratch, writers, kills, audit_every=10):
    """Gives counts of what happened. Raises on a lost write, a false alarm or a broken log.

    The first machine commits in the background.
    """
    vault = pdpstore.init(place, block_size=BLOCK, home=scratch / "home")
    chance = random.Random(kills)
    for machine in range(writers):  # a home for each, so that they share no lock and no pin
        shutil.copytree(scratch / "home", scratch / f"home{machine}")
    context = multiprocessing.get_context("forkserver")
    journal = scratch / "journal"
    context.set_forkserver_preload([__name__, "pdpstore.api", "pdpstore.scheme.tags", "tests.crashes.preloaded"])
    serial = itertools.count()
    running = {}
    audits = 0

    def start(machine):
        writer = f"w{next(serial)}"
        arguments = (dict(os.environ), place, scratch / f"home{machine}", journal, writer)
        running[machine] = writer, context.Process(target=_main, args=arguments, daemon=True)
        running[machine][1].start()

    journal.touch()
    try:
        for machine in range(writers):
            start(machine)
        for kill in range(kills):
            machine = _one_at_work(running, journal, chance)
            time.sleep(chance.uniform(0, 0.15))
            _kill(running[machine][1])
            start(machine)
            if kill % audit_every == audit_every - 1:
                report = vault.audit()
                audits = audits + 1
                assert report.verdict != "damaged", report.findings
    finally:
        for _, process in running.values():
            _kill(process)
    counts = _check(vault, pdpstore.open(place, home=scratch / "home0"), read_journal(journal))
    return {"kills": kills, "audits_meanwhile": audits, **counts}


def _main(environment, *arguments):
    os.environ.clear()
    os.environ.update(environment)
    write_for_ever(*arguments)


def _one_at_work(running, journal, chance):
    """Killing a process that is still starting would show nothing."""
    give_up = time.monotonic() + 120
    while time.monotonic() < give_up:
        text = journal.read_text()
        if ready := [machine for machine, (writer, _) in running.items() if f"{writer}.1 began" in text]:
            return chance.choice(ready)
        time.sleep(0.02)
    raise AssertionError("no writer gets any work done")


def _kill(process):
    process.kill()
    process.join()


def _check(vault, background_writer, noted):
    assert vault.audit().verdict != "damaged"
    assert not background_writer.sync().errors  # the next process of that home commits what its notes hold
    synced = vault.sync()
    assert not synced.errors
    check_nothing_lost(vault, noted)
    check_all_logged(vault, noted)
    vault.put("last", b"so that the vault is not empty")
    vault.gc(now=True)
    vault.verify(full=True)
    writes = [op for op in noted.values() if op.kind in ("put", "insert", "delete")]
    return {
        "acknowledged_writes": sum(op.acknowledged < math.inf for op in writes),
        "writes_rolled_forward": sum(event.committed_by is not None for event in vault.log()),
        "commits": vault.verify_log().commits,
    }
