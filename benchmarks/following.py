"""One round of `watch --follow` in a large folder in which ten files have changed."""

import tempfile
import time
from pathlib import Path
from unittest import mock

import pdpstore
from benchmarks.measuring import show
from pdpstore_adapters.folder.store import FolderStore


def measure(quick: bool = False) -> dict[str, float]:
    count = 2000 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"vault/{number % 100}/{number}") for number in range(count)]
        for file in files:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(file.name.encode().ljust(100))
        pdpstore.init(f"{folder}/vault", home=f"{folder}/home").adopt()
        for file in files[:: count // 10]:
            file.write_bytes(b"edited".ljust(100))
        vault = pdpstore.open(f"{folder}/vault", home=f"{folder}/home")
        figures: dict[str, float] = {"files": count}
        for step, run in {"follow": lambda: vault.adopt(follow=True), "audit": vault.verify}.items():
            with mock.patch.object(FolderStore, "read", autospec=True, side_effect=FolderStore.read) as read:
                began = time.monotonic()
                run()
                figures[f"{step}_seconds"] = time.monotonic() - began
            keys = {call.args[1] for call in read.call_args_list}
            figures[f"{step}_files_read"] = sum(not key.startswith(".pdpstore/") for key in keys)
    return figures


if __name__ == "__main__":
    show(measure)
