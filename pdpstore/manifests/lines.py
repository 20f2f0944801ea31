"""A manifest as text, in any Unicode encoding and with any line ends, in flat memory."""

import codecs
import io
from collections.abc import Callable, Iterator
from itertools import chain

from pdpstore.errors import LimitError, UsageError
from pdpstore.util.text import encoding_of

MAX_LINE = 64 << 10
_CHUNK = 256 << 10

Read = Callable[[int], bytes]


def text_chunks(read: Read, source: str, encoding: str = "utf-8") -> Iterator[str]:
    """With `\\n` for every line end. Bytes that are not UTF-8 stay as they are, like those in a file's name."""
    chunk = read(_CHUNK)
    try:
        encoding = encoding_of(chunk) or encoding
        b"".decode(encoding)  # refuses a codec that is no text encoding
        errors = "surrogateescape" if codecs.lookup(encoding).name == "utf-8" else "strict"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        yield decoder.decode(chunk).lstrip("\ufeff")
        while chunk:
            chunk = read(_CHUNK)
            yield decoder.decode(chunk, final=not chunk)
    except (LookupError, UnicodeError, TypeError):
        raise UsageError(f"{source} is not text in {encoding}", advice="save it as UTF-8") from None


def numbered_lines(read: Read, source: str, encoding: str = "utf-8") -> Iterator[tuple[int, str]]:
    """The lines that are not blank."""
    rest = ""
    number = 0
    for text in chain(text_chunks(read, source, encoding), ["\n"]):
        *lines, rest = (rest + text).split("\n")
        if len(rest) > MAX_LINE:
            raise LimitError(f"{source} has a line of more than {MAX_LINE:,} characters, so it is no manifest")
        for line in lines:
            number += 1
            if (line := line.lstrip("\ufeff")).strip():  # files that were joined each bring their byte-order mark
                yield number, line
