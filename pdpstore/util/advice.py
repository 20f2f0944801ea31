"""Making the commands in a piece of advice ready to paste."""

import re
import shlex

_TAKES_THE_VAULT = re.compile(r"`(pdpstore (?:accept|adopt|audit|forget|gc|log|repair|sync)(?: --[a-z-]+)*)`")


def with_vault(advice: str, place: str) -> str:
    """Advice is written without a vault's name, and its commands are in backquotes."""
    if not place:
        return advice
    return _TAKES_THE_VAULT.sub(lambda command: f"`{command[1]} {shlex.quote(place)}`", advice)
