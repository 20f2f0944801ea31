"""`demo`: store, audit, damage, catch it."""

import os
import secrets
import sysconfig
import tempfile
from pathlib import Path

import typer

from pdpstore.cli import terminal
from pdpstore.util.text import size_text

_FILES = 60
_BLOCK_SIZE = 16 << 10


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo() -> None:
    """Store, audit, damage, catch it: no account, no server."""
    import pdpstore
    from pdpstore.cli.show_report import show

    with tempfile.TemporaryDirectory(prefix="pdpstore-demo-") as scratch:
        folder = Path(scratch, "vault")
        vault = pdpstore.init(folder, block_size=_BLOCK_SIZE, home=Path(scratch, "home"))
        sources = _largest_library_files()
        terminal.say(f"1. Store {len(sources)} files of Python's own library in a throw-away vault")
        for source in sources:
            vault.put(source.name, source.read_bytes())
        size = sum(source.stat().st_size for source in sources)
        terminal.say(f"  {size_text(size)}, kept as plain files: {', '.join(s.name for s in sources[:3])}, ...")

        terminal.say()
        terminal.say("2. Audit. The prover reads blocks; the auditor sees only signed records and a proof")
        before = vault.audit()
        show(before)
        terminal.say(f"  {before.proof_bytes} bytes answer for {size:,}, and would for a petabyte")

        victim = folder / sources[0].name
        offset = _flip_one_bit(victim)
        terminal.say()
        terminal.say(f"3. Flip one bit of {victim.name} at byte {offset:,}, keeping its size and time")

        terminal.say()
        terminal.say("4. Audit every block")
        after = vault.audit(full=True)
        show(after)

    named = [f.key for f in after.findings if any(start <= offset < end for start, end in f.ranges)]
    if before.verdict != "intact" or named != [victim.name]:
        terminal.tell("pdpstore: the demo gave a wrong result: do not rely on this installation")
        raise typer.Exit(terminal.UNSURE)
    terminal.say()
    terminal.say("Caught. Next: pdpstore init ./vault; pdpstore cp -r ./photos ./vault/photos; pdpstore audit ./vault")


def _largest_library_files() -> list[Path]:
    # Where the library comes compiled or zipped, pdpstore's own files stand in.
    files = list(Path(sysconfig.get_path("stdlib")).glob("*.py")) or list(Path(__file__).parent.glob("*.py"))
    return sorted(files, key=lambda file: -file.stat().st_size)[:_FILES]


def _flip_one_bit(path: Path) -> int:
    before = path.stat()
    data = bytearray(path.read_bytes())
    offset = secrets.randbelow(len(data))
    data[offset] ^= 1
    with path.open("r+b") as file:
        file.write(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return offset
