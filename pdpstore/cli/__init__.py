"""The command line: thin shells around the library. Commands import what they need only when they run."""

import gc
import io
import os
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 10_000
"""At Python's default, a short command spends a tenth of its time looking for cycles among what it imports."""


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8" and os.name == "posix":  # keys are UTF-8, whatever the locale
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})
    _buffer_stdout()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        from pdpstore.cli.app import run

        code = run()
    except KeyboardInterrupt:  # while the commands were being loaded
        code = 130
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # or Python would try again as it exits, and change the exit code
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # or the interpreter looks through every object once more as it exits
    raise SystemExit(code)


def _buffer_stdout() -> None:
    """With PYTHONUNBUFFERED, Python drops whatever a full pipe or disk leaves of a write."""
    plain = sys.stdout
    if isinstance(plain, io.TextIOWrapper) and isinstance(plain.buffer, io.RawIOBase):
        sys.stdout = io.TextIOWrapper(
            io.BufferedWriter(plain.buffer), plain.encoding, plain.errors, line_buffering=True
        )
