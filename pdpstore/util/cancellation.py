"""Lets blocking code on a worker thread see that the task which it works for has been cancelled.

The task may already be retrying. So the worker must no longer touch the caller's file, nor sign a write or a delete.
"""

from collections.abc import Callable
from contextvars import ContextVar

is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("pdpstore_is_cancelled", default=lambda: False)


class Abandoned(BaseException):
    """The task was cancelled or its loop has ended. It unwinds the worker as a crash would."""


def raise_if_cancelled() -> None:
    if is_cancelled.get()():
        raise Abandoned
