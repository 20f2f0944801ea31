"""A vault with several homes around it."""

import time
from dataclasses import dataclass
from pathlib import Path

from msgspec import structs

import pdpstore
from pdpstore.home.home import Home
from pdpstore.records import mountain_range, paths
from pdpstore.records.codec import encode, to_file
from pdpstore.records.commit_files import Body, Commit, Put, body_hash, made_public
from pdpstore.records.commits import Header, public_hash
from pdpstore.scheme import curve
from pdpstore.teams import invitations, members
from pdpstore.teams.members import Newcomer
from pdpstore.teams.trace import trace
from pdpstore.vault.connection import Connection
from pdpstore.vault.tag_stream import new_entry, tagged
from tests.harness.support import BLOCK, handle_of


@dataclass
class Team:
    """Each person's home is the folder of that name."""

    place: str
    homes: Path

    @classmethod
    def found(cls, place, homes, *names, guests=(), **options):
        team = cls(str(place), Path(homes))
        pdpstore.init(team.place, home=team.home("owner"), **{"block_size": BLOCK} | options)
        team.add(*names, guests=guests)
        return team

    def add(self, *names, guests=()):
        everyone = (*names, *guests)
        if everyone:
            members.add(self.handle(), [Newcomer(name, self.identity(name), name in guests) for name in everyone])
        for name, text in zip(everyone, invitations.invite(self.handle(), *everyone), strict=True):
            invitations.join(Home(self.home(name)), text, "the invitation", Connection())

    def home(self, name):
        return self.homes / name

    def identity(self, name):
        return Home(self.home(name)).identity().identity()

    def handle(self, name="owner"):
        return handle_of(self.place, self.home(name))

    def __getitem__(self, name):
        return pdpstore.open(self.place, home=self.home(name))

    def verdict(self):
        return self["owner"].audit(full=True).verdict

    def writers(self, key):
        return [(one.start, one.end, one.writer) for one in trace(self.handle(), key).ranges]


def force_commit(view, signer, changes=(), *, checkpoint=False, number=None, **fields):
    """Append a commit as a client that ignores the rules would. `fields` replace those of its header."""
    state = view.state
    body = encode(Body(tuple(changes)))
    number = view.number + 1 if number is None else number
    root = state.carried.checkpoint(state.checkpoint.catalogue, state.checkpoint.page) if checkpoint else None
    header = Header(
        number,
        state.pin.hash,
        mountain_range.root(state.peaks),
        int(time.time()),
        state.head.roster,
        number if checkpoint else state.head.base,
        root,
        public_hash(made_public(changes)),
        body_hash(body),
    )
    header = structs.replace(header, **fields)
    commit = Commit(header, signer.sign_commit(state.owner, header), state.peaks, body)
    view.record_files.store.write(paths.commit(number), to_file(commit))
    return commit


def plant(team, name, key, tag_key):
    """Commit a point of a writer's own choice as the tag of a segment under any key."""
    handle = team.handle(name)
    view = handle.log.view()
    (extent,) = tagged(handle, view, b"planted")
    run = structs.replace(extent.run, tag_key=tag_key)
    table = curve.encode(curve.G) + extent.table[48:]
    entry = new_entry(handle.record_files, [structs.replace(extent, run=run, table=table)], view.number)
    handle.store.write(key, b"planted")
    force_commit(view, handle.writer(view).signer, [Put(key.encode(), entry)])
    return run.segment


class Crash(BaseException):
    """The process ends here."""


class Watched:
    """A store that calls `before(method, key)` ahead of every read and write."""

    def __init__(self, store, before):
        self._store = store
        self._before = before

    def __getattr__(self, name):
        return getattr(self._store, name)

    def read(self, key, *arguments, **options):
        self._before("read", key)
        return self._store.read(key, *arguments, **options)

    def write(self, key, *arguments, **options):
        self._before("write", key)
        return self._store.write(key, *arguments, **options)


def watched(handle, before):
    store = Watched(handle.site, before)
    return handle.at(store)
