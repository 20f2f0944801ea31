"""Making the commands in a piece of advice ready to paste."""

import re
import shlex

# The vault goes after the flags, and before any option with a value.
_TAKES_THE_VAULT = re.compile(
    r"`(pdpstore (?:accept|adopt|audit|forget|gc|log|repair|sync)(?: --[a-z-]+)*)((?: --[a-z-]+ (?:[A-Z]+|[0-9]+%))*)`"
)

ADOPT_THE_REST = "`pdpstore adopt` tracks new objects, except .pdpstoreignore and what it excludes"
"""For a count of untracked objects. An audit reads no ignore rules, so its count includes the ignored ones."""


def with_vault(advice: str, place: str) -> str:
    """Advice is written without a vault's name, and its commands are in backquotes."""
    if not place:
        return advice
    return _TAKES_THE_VAULT.sub(lambda command: f"`{command[1]} {shlex.quote(place)}{command[2]}`", advice)
