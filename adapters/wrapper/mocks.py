"""Set by the pytest fixtures, so that a client which was wrapped at import time cannot reach the real endpoint."""

from collections.abc import Callable
from typing import Any

active: Callable[[], Any] | None = None
"""While S3 is mocked, gives a wrapped boto3 client on the mock."""
