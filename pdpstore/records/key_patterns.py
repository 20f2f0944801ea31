"""Selecting keys by `--include` and `--exclude`."""

import re
from collections.abc import Callable, Sequence
from fnmatch import translate

from pdpstore.errors import LimitError
from pdpstore.records.codec import key_text

MAX_PATTERNS = 1000


def selector(include: Sequence[str], exclude: Sequence[str]) -> Callable[[bytes], bool]:
    """Patterns match whole keys, and `*` matches slashes too. An exclusion wins."""
    if len(include) + len(exclude) > MAX_PATTERNS:
        raise LimitError(f"at most {MAX_PATTERNS:,} patterns can be given")
    if not include and not exclude:
        return lambda key: True
    if include:  # `--exclude "*" --include X` is how the AWS CLI says "only X"
        exclude = [pattern for pattern in exclude if pattern != "*"]
    wanted, unwanted = (re.compile("|".join(map(translate, some)) or "(?!)") for some in (include or ["*"], exclude))
    return lambda key: bool(wanted.match(name := key_text(key))) and not unwanted.match(name)
