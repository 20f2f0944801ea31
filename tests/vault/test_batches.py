"""`cp -r` of small files into a folder, which shares flushes and commits."""

import os

import pytest

import pdpstore
from pdpstore_adapters.folder import batches
from tests.harness.support import BLOCK, data

FILES = {f"d{number % 3}/{number}": data(number * 300, number) for number in range(30)}


@pytest.fixture
def tree(tmp_path):
    for key, content in FILES.items():
        (tmp_path / "tree" / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / key).write_bytes(content)
    return str(tmp_path / "tree")


def test_a_batch_takes_one_commit(local, folder, tree):
    assert pdpstore.copy(tree, folder, recursive=True).objects == len(FILES)
    assert {found.key: local.get(found.key) for found in local.list()} == FILES
    assert (local.verify_log().commits, local.status().announced) == (2, 0)


def test_one_bad_key_does_not_stop_the_others(local, folder, tree):
    local.put("d0", b"a file in the way")
    done = pdpstore.copy(tree, folder, recursive=True)
    assert (done.objects, len(done.errors)) == (20, 10)


@pytest.mark.skipif(not batches.IS_SUPPORTED, reason="batches need syncfs")
@pytest.mark.parametrize("renames", [0, 10, 46, 50, 74])
def test_a_crash_at_any_step_raises_no_alarm_and_sync_finishes(local, folder, tree, monkeypatch, renames):
    for key in FILES:
        local.put(key, data(BLOCK))
    replace = os.replace
    left = iter(range(renames))

    def crash_in_time(*paths, **folders):
        if next(left, None) is None:
            raise KeyboardInterrupt
        replace(*paths, **folders)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", crash_in_time)
        pdpstore.copy(tree, folder, recursive=True)
    assert local.audit().verdict == "intact"
    local.sync()
    assert all(local.get(key) in (FILES[key], data(BLOCK)) for key in FILES)
    assert local.audit().verdict == "intact"
