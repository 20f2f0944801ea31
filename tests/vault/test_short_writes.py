"""A download into an unbuffered file, which may take only part of each write, is whole or fails."""

import io
import os
import resource
import subprocess
import sys

import pytest

from tests.harness.support import BLOCK, data

CONTENT = data(3 * BLOCK)


class Slow(io.RawIOBase):
    def __init__(self, room):
        self.room = room
        self.taken = b""

    def write(self, chunk):
        part = chunk[: min(50, self.room - len(self.taken))]
        self.taken += part
        return len(part)


def test_a_file_that_takes_little_at_a_time_gets_everything(local):
    local.put("a", CONTENT)
    local.download("a", sink := Slow(len(CONTENT)))
    assert sink.taken == CONTENT
    local.manifest(sink := Slow(1000))
    assert sink.taken.endswith(b"  a\n")


def test_a_file_that_takes_no_more_fails_the_download(local):
    local.put("a", CONTENT)
    with pytest.raises(BlockingIOError):
        local.download("a", Slow(len(CONTENT) - 1))


def test_a_full_pipe_that_does_not_block_fails_the_download(local):
    local.put("a", data(100 * BLOCK + 70_000))
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with open(reading, "rb"), open(writing, "wb", buffering=0) as pipe, pytest.raises(BlockingIOError):
        local.download("a", pipe)


def test_a_file_that_does_not_count_what_it_takes_is_believed(local):
    class Collector(io.RawIOBase):
        def write(self, chunk):
            chunks.append(chunk)

    chunks = []
    local.put("a", CONTENT)
    local.download("a", Collector())
    assert b"".join(chunks) == CONTENT


@pytest.mark.parametrize("command", [["cp", "{}/a", "-"], ["log", "{}", "--json"]])
def test_a_command_fails_if_its_unbuffered_output_is_cut_short(local, folder, tmp_path, command):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))

    local.put("a", CONTENT)
    words = [sys.executable, "-u", "-B", "-m", "pdpstore", *(word.format(folder) for word in command)]
    with open(tmp_path / "out", "wb") as out:
        ran = subprocess.run(words, stdout=out, stderr=subprocess.PIPE, preexec_fn=limit_file_size)
    assert (ran.returncode, os.path.getsize(tmp_path / "out")) == (2, 200)
