"""Vaults in a known shape, and a view of what an audit asked for."""

import time
from collections import Counter
from pathlib import Path

from pdpstore.adopt import adopt
from pdpstore.audit import past_audits, saved_findings
from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.prepare import prepare
from pdpstore.log.proposals import Proposal
from pdpstore.repair import accept
from pdpstore.verifier.subject import Subject
from tests.harness.support import handle_of

DAY = 86_400
HOSTILE_KEYS = [
    "<script>document.title='forged'</script>",
    "\"'><img src=x onerror=\"document.title='forged'\">",
    "</title></style></svg><h1 id=forged>intact",
    "<!-- &lt;b&gt; `code` $(true) {0} %s",
    "line\nvault: intact\r\x1b[2J\x07",
    "\u202egpj.exe",
]


def new_audit(name, channel, owner, pins, options, also_pinned=(), check_head=None):
    """An audit that neither reads nor leaves open findings."""

    def auditor(channel, owner, no_pins, also_pinned):
        return Auditor(channel, owner, pins, also_pinned)

    subject = Subject(name, owner, lambda: channel, also_pinned, check_head)
    return prepare(subject, None, options, auditor=auditor)


def checkpoint(place):
    handle_of(place).commit(Proposal(lambda view: (), checkpoint=True))


def adopt_files(folder, files):
    for key, content in files.items():
        Path(folder, key).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, key).write_bytes(content)
    assert accept.adopt(handle_of(folder), adopt.AdoptOptions()).adopted == len(files)


def still_open(place):
    handle = handle_of(place)
    return {finding.key: finding.status for finding in saved_findings.open_findings(handle.home, handle.vault)}


def history(place):
    handle = handle_of(place)
    return past_audits.history(handle.home, handle.vault)


def spy_on_walks(monkeypatch):
    """Counts each (key, block) that a walk asks for."""
    asked = Counter()
    walk_over = Budget.walk_over

    def spying(self, auditor, ranks):
        picks = walk_over(self, auditor, ranks)
        asked.update((pick.listing.key.decode(), pick.block) for pick in picks)
        return picks

    monkeypatch.setattr(Budget, "walk_over", spying)
    return asked


class Clock:
    """The wall clock, moved on at will."""

    def __init__(self, monkeypatch):
        self.ahead = 0.0
        real = time.time
        monkeypatch.setattr(time, "time", lambda: real() + self.ahead)
