"""A vault with several homes around it."""

from dataclasses import dataclass
from pathlib import Path

import pdpstore
from pdpstore.vault import invitations, membership, tracing
from pdpstore.vault.home import Home
from pdpstore.vault.membership import Newcomer
from pdpstore.vault.places import Connection
from tests.support import BLOCK, handle_of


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
            membership.add(self.handle(), [Newcomer(name, self.identity(name), name in guests) for name in everyone])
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
        return [(one.start, one.end, one.writer) for one in tracing.trace(self.handle(), key).ranges]
