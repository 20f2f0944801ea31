"""Known dead ends of the command line. Each test asserts the right result."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, data

pytestmark = pytest.mark.xfail(strict=True, raises=(AssertionError, subprocess.TimeoutExpired), reason="a known fault")

INTERRUPTED_SUBMIT = """
import sys, time
from pdpstore.util.threads import in_parallel

hits = []

def interrupt(frame, event, argument):
    if event == "c_return" and frame.f_code.co_name == "__enter__" and frame.f_back.f_code.co_name == "acquire":
        hits.append(frame)
        if len(hits) == 2:
            raise KeyboardInterrupt

sys.setprofile(interrupt)
try:
    list(in_parallel(time.sleep, [0.3] * 4, 4))
except KeyboardInterrupt:
    pass
"""


def test_rm_frees_space_on_a_full_disk(tmp_path, monkeypatch):
    folder = tmp_path / "vault"
    pdpstore.init(folder, block_size=BLOCK).put("big", data(70 * BLOCK))

    def used():
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    capacity = used()
    fsync = os.fsync

    def fsync_on_a_full_disk(descriptor):
        if used() > capacity:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fsync_on_a_full_disk)
    assert cli("rm", folder / "big").code == 0
    assert not (folder / "big").exists()


def test_importing_the_key_again_repairs_an_emptied_binding(tmp_path):
    folder = tmp_path / "vault"
    pdpstore.init(folder, block_size=BLOCK).put("a", b"x")
    cli("key", "export", folder, "--out", tmp_path / "key")
    (binding,) = Path(os.environ["PDPSTORE_HOME"], "places").iterdir()
    binding.write_bytes(b"")
    cli("key", "import", tmp_path / "key")
    assert cli("ls", folder).code == 0


@pytest.mark.slow
def test_ctrl_c_while_work_is_handed_to_threads_does_not_hang():
    assert subprocess.run([sys.executable, "-c", INTERRUPTED_SUBMIT], timeout=10).returncode == 0
