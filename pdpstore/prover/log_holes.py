"""The sweep's look for lost commits. It lists a few stretches of the log; `log --verify` checks all of them."""

import secrets

from pdpstore.errors import ignoring
from pdpstore.home.home import Home
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.vault.handle import Handle

_NOTE = "log-hole"


def has_holes(handle: Handle, view: View, home: Home | None) -> bool:
    """Looks at the newest commits, at one older stretch, and at each stretch in which this home has seen a hole."""
    folder = home.notes_folder(handle.vault) if home else None
    noted = {file.suffix[1:] for file in folder.glob(f"{_NOTE}.*")} if folder else set()
    newest = view.number // paths.LOG_STRETCH
    stretches = {newest, max(newest - 1, 0), secrets.randbelow(max(newest - 1, 1))}
    stretches.update(int(name) for name in noted if name.isdecimal())
    holed = {stretch for stretch in stretches if _lacks_a_commit(handle, view, stretch)}
    if folder:
        with ignoring(OSError):
            for stretch in stretches:
                note = folder / f"{_NOTE}.{stretch}"
                if stretch in holed:
                    note.touch()
                else:
                    note.unlink(missing_ok=True)
    return bool(holed)


def _lacks_a_commit(handle: Handle, view: View, stretch: int) -> bool:
    wanted = range(stretch * paths.LOG_STRETCH, min((stretch + 1) * paths.LOG_STRETCH, view.number + 1))
    listed = handle.record_files.store.list(paths.log_stretch(stretch))
    return bool(set(wanted).difference(paths.commit_number(info.key) for info in listed))
