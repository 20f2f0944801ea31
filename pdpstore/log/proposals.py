"""A request to append to the log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pdpstore.log.signers import Signer
from pdpstore.log.view import View
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.roster import Roster


@dataclass(eq=False)
class Proposal:
    """Changes to commit. The committer sets `outcome` to the view that holds them, or to the error that it met."""

    decide: Callable[[View], Sequence[Change]]
    """The changes to commit on top of a view. It is asked again after every lost race."""
    keys: frozenset[bytes] = frozenset()
    checkpoint: bool = False
    amend: Callable[[View], Roster] | None = None
    """The next roster, less its serial and `since`. Needs the owner as `signer`."""
    signer: Signer | None = None
    """In place of this home's writer. Such a proposal has a commit to itself."""
    share: Callable[[View], Sequence[Put]] | None = None
    """All of the changes as puts that another process may commit; none if this process must decide for itself."""
    is_patient: Callable[[], bool] | None = None
    """Whether nobody is waiting for the commit, so that it can save requests by taking longer."""
    outcome: View | BaseException | None = field(default=None, init=False)
    shared: Sequence[Put] = field(default=(), init=False)
    """What `share` last gave."""


def settle(batch: Sequence[Proposal], outcome: View | BaseException) -> None:
    for proposal in batch:
        if proposal.outcome is None:
            proposal.outcome = outcome
