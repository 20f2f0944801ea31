"""What an auditor can ask of a head that it has never seen: that it follows a given commit, and that it is recent."""

import re
import time
from collections.abc import Callable, Sequence

from pdpstore.errors import RolledBack, Unavailable, UsageError
from pdpstore.records.codec import Count, Fields, Hash
from pdpstore.records.commits import Header, Pin
from pdpstore.records.trust import State

_FUTURE_SECONDS = 900
_HEAD = re.compile(r"([0-9]{1,18}):([0-9a-fA-F]{64})")


class ExpectedHead(Fields, frozen=True):
    """A head as commands print it. Its header, which the hash authenticates, makes a pin of it."""

    number: Count
    hash: Hash

    @classmethod
    def parse(cls, text: str) -> "ExpectedHead":
        match = _HEAD.fullmatch(text.strip())
        if match is None:
            raise UsageError(f"{text[:100]!r} is not a head: give NUMBER:HASH, as `pdpstore status` prints it")
        return cls(int(match[1]), bytes.fromhex(match[2]))

    def pin_among(self, headers: Sequence[Header]) -> Pin:
        for header in headers:
            if (header.number, header.hash) == (self.number, self.hash):
                return Pin(self.number, self.hash, header.roster)
        raise RolledBack(f"the log does not have the expected commit {self.number}:{self.hash.hex()}")


def head_checks(
    expect_head: str | None, max_age: float | None
) -> tuple[tuple[ExpectedHead, ...], Callable[[State], None] | None]:
    """A subject's `also_pinned` and `check_head`."""
    expected = () if expect_head is None else (ExpectedHead.parse(expect_head),)
    return expected, None if max_age is None else lambda state: _check_age(state, max_age)


def _check_age(state: State, max_age: float) -> None:
    """An idle vault looks just like a frozen one, so an old head is doubt, not damage."""
    age = time.time() - state.written
    if age > max_age:
        raise Unavailable(
            f"the latest commit by a writer is {age:,.0f} seconds old, and the limit is {max_age:,.0f}, so newer "
            "commits may be hidden: if the vault is only idle, its owner can run `pdpstore heartbeat`"
        )
    if age < -_FUTURE_SECONDS:
        raise Unavailable(f"the latest commit is dated {-age:,.0f} seconds ahead: check the clocks")
