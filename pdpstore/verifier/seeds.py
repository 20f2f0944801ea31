"""An auditor's random choices, all derived from one fresh secret, so that a receipt can show them again."""

import secrets

from pdpstore.records.codec import hashed
from pdpstore.scheme.sampling import draw


class Seeds:
    """No seed tells anything of the next. A receipt gives the secret away, but only once the audit is over."""

    def __init__(self, secret: bytes | None = None) -> None:
        self._secret = secrets.token_bytes(32) if secret is None else secret
        self._count = 0

    def seed(self) -> bytes:
        self._count += 1
        return hashed(b"chance", self._secret + self._count.to_bytes(8))

    def below(self, bound: int) -> int:
        return draw(self.seed(), bound, 1)[0]
