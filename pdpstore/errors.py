"""Every error that pdpstore raises. "Wrong" and "could not check" are separate trees."""

import errno
import logging
import sys
from collections.abc import Sequence
from types import TracebackType


class Error(Exception):
    """The base of all errors. The message gives the `cause`, and then the next step, which is also in `advice`."""

    is_refusal = False
    """Whether a store has answered that it did not carry out the request, and never will."""

    def __init__(self, message: object = "", *, advice: str = "") -> None:
        self.cause = str(message)
        self.advice = advice
        separator = " " if self.cause.endswith(".") else ": "
        super().__init__(f"{self.cause}{separator}{advice}" if advice else message)


class UsageError(Error):
    """The call or the set-up is wrong; nothing is known to be amiss with the data."""


class NoVault(UsageError):
    """There is no vault at this place."""


class NoHome(UsageError):
    """There is no folder in which to keep keys and pins."""


class Malformed(UsageError):
    """A text is not what it should be: not Unicode, cut short, altered, or of another kind."""


class DamagedFile(UsageError):
    """A file in the home cannot be understood."""


class NoKey(UsageError):
    """This home lacks the key that the call needs."""


class LimitError(UsageError):
    """A stated limit of size, count or rate was passed."""


class NotFound(UsageError):
    """There is no such object."""


class AlreadyExists(UsageError):
    """A create-if-absent met something that was there first."""


class NoCreateIfAbsent(UsageError):
    """The store answers that it has no create-if-absent."""


class StatusError(Error):
    """An error that an audit would report as a finding with this status."""

    status: str

    def __init__(
        self, message: str, key: str = "", ranges: Sequence[tuple[int, int]] = (), *, advice: str = ""
    ) -> None:
        super().__init__(message, advice=advice)
        self.key = key
        self.ranges = list(ranges)


class IntegrityError(StatusError):
    """Data or records are wrong."""

    status = "corrupt"


class Unreadable(IntegrityError):
    """The disk reports that it cannot read bytes which it holds. An audit counts them as corrupt."""


class Missing(IntegrityError):
    """The records name an object that the store does not have."""

    status = "missing"


class Changed(IntegrityError):
    """Someone who holds no key replaced the object."""

    status = "changed"


class RecordsDamaged(IntegrityError):
    """A record is missing, malformed, too large or wrongly signed."""

    status = "records-damaged"


class NotMounted(RecordsDamaged):
    """The folder that should hold the records is empty or absent, so nothing may be lost at all."""


class RolledBack(IntegrityError):
    """The store shows an older or another history than the one already seen."""

    status = "rolled-back"


class LogRolledBack(RolledBack):
    """The log does not continue from a pin. It has no advice, because a mirror needs other steps than a vault."""


class Unavailable(StatusError):
    """Could not tell: the store or the prover gave no usable answer."""

    status = "unreachable"


class Denied(Unavailable):
    """The store or the prover refused the request."""

    status = "denied"


class DiskFull(Unavailable):
    """A local disk has no room for a write."""


class BadCredentials(Denied):
    """The credentials themselves were refused, so the refusal says nothing about the object."""


class Archived(Unavailable):
    """The object must be restored before it can be read."""

    status = "archived"


class Contested(Unavailable):
    """Writers raced on the object, and the log does not yet say who won."""

    status = "contested"


class Expired(Unavailable):
    """The object is gone, as the bucket's own expiry rule had announced."""

    status = "expired"


class UntrackedWarning(UserWarning):
    """Bytes passed through unverified, because no record covers them."""


class StoreWarning(UserWarning):
    """The work was done, but a store or this home needs attention."""


BY_STATUS: dict[str, type[StatusError]] = {
    kind.status: kind for root in (IntegrityError, Unavailable) for kind in (*root.__subclasses__(), root)
}


def from_os_error(error: OSError, where: str = "") -> Error:
    """Translate a failure of this machine's own files. A full or failing disk is not the user's mistake."""
    kind = Unavailable if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO) else UsageError
    return kind(f"{where}{error.strerror or error}")


class ignoring:
    """Like `contextlib.suppress`, but logs the error under the module that ignored it."""

    def __init__(self, *kinds: type[BaseException]) -> None:
        self._kinds = kinds

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        if kind is None or not issubclass(kind, self._kinds):
            return False
        caller = sys._getframe(1)
        module = caller.f_globals["__name__"].replace("pdpstore_adapters", "pdpstore.adapters")
        logging.getLogger(module).debug("%s ignored %s: %s", caller.f_code.co_name, kind.__name__, error)
        return True
