"""One line for each audit that is served or refused. No line holds an object's key."""

import logging

from pdpstore.remote.envelopes import Call

logger = logging.getLogger("pdpstore.server.access")


def note(route: str, code: int, call: Call | None) -> None:
    """`call` is None where the request did not get as far as a valid signature and grant."""
    who = (
        f"vault={call.vault.hex()[:32]} auditor={'owner' if call.by_owner else call.auditor[:16].hex()}" if call else ""
    )
    if code == 403:
        logger.info("audit refused: route=%s %s", route, who or "auditor=unverified")
    elif route == "open":
        logger.info("audit %s: status=%d %s", "served" if code in (200, 424) else "refused", code, who)
