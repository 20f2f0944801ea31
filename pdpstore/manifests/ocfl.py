"""An OCFL object's inventory, read as a stream so that memory stays flat."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from pdpstore.errors import LimitError, UsageError
from pdpstore.manifests.digests import algorithm_named
from pdpstore.manifests.formats import Listed, checked_entry
from pdpstore.manifests.lines import Read, text_chunks

MAX_DEPTH = 32
MAX_VALUE_BYTES = 1 << 20

_Path = tuple[str | None, ...]
"""The keys that lead to a JSON value. None stands for any position in an array."""


def ocfl_inventory(open_file: Callable[[], AbstractContextManager[Read]], source: str) -> Iterator[Listed]:
    with open_file() as read:  # a pass of its own, because JSON's keys may come in any order
        main = next((value for path, value in _values(read, source) if path == ("digestAlgorithm",)), None)
    if not isinstance(main, str):
        raise UsageError(f"{source} is not an OCFL inventory: it names no digestAlgorithm")
    with open_file() as read:
        for path, value in _values(read, source):
            match path, value:
                case ("manifest", str(digest), None), str(name):
                    yield checked_entry(name, main, digest, source)
                case ("fixity", str(algorithm), str(digest), None), str(name):
                    if algorithm_named(algorithm):
                        yield checked_entry(name, algorithm, digest, source)
                case ("manifest" | "fixity" as block, *_), _:
                    raise UsageError(
                        f"{source} is not an OCFL inventory: its {block} must map digests to lists of paths"
                    )


def _values(read: Read, source: str) -> Iterator[tuple[_Path, object]]:
    """Each string, number, boolean and null, with its path."""
    path: list[str | None] = []
    for event, value in _events(read, source):
        if event in ("start_map", "start_array"):
            path.append(None)
            if len(path) > MAX_DEPTH:
                raise LimitError(f"{source} is nested more than {MAX_DEPTH} levels deep, so it is no OCFL inventory")
        elif event in ("end_map", "end_array"):
            path.pop()
        elif event == "map_key":
            path[-1] = str(value)
        else:
            yield tuple(path), value


def _events(read: Read, source: str) -> Iterator[tuple[str, object]]:
    import ijson  # here, or every command would load it

    events = ijson.sendable_list()
    parser = ijson.basic_parse_coro(events, use_float=True)
    unparsed = 0
    try:
        for text in filter(None, text_chunks(read, source)):
            data = text.encode()
            parser.send(data)
            unparsed = 0 if events else unparsed + len(data)
            if unparsed > MAX_VALUE_BYTES:
                raise LimitError(f"{source} has a value of over {MAX_VALUE_BYTES:,} bytes, so it is no OCFL inventory")
            yield from events
            events.clear()
        parser.close()
    except UnicodeError:
        raise UsageError(f"{source} is not Unicode text", advice="save it as UTF-8") from None
    except ijson.JSONError as error:
        raise UsageError(f"{source} is not an OCFL inventory: {str(error).splitlines()[0]}") from None
    yield from events
