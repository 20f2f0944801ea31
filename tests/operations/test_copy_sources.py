"""The records, not the store, decide which objects a copy reads and which key it writes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, flip, host


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filled(place, **options):
    vault = pdpstore.init(place, block_size=BLOCK, **options)
    vault.put("a", b"first")
    vault.put("sub/b", b"second")
    return vault


def contents(vault):
    return {found.key: vault.get(found.key) for found in vault.list()}


@pytest.mark.parametrize("outer_is_vault", [False, True])
@pytest.mark.parametrize("lost", ["tree/inner/sub", "tree/inner"])
def test_a_loss_in_a_vault_below_the_source_fails_the_copy(outer_is_vault, lost):
    filled("tree/inner")
    Path("tree/own").write_bytes(b"own")
    if outer_is_vault:
        pdpstore.init("tree").adopt(include=["own"])
    dest = pdpstore.init("dest")
    shutil.rmtree(lost)
    assert cli("cp", "-r", "--strict", "tree", "dest/").code == 1
    assert contents(dest) == {"own": b"own"} | ({"inner/a": b"first"} if lost.endswith("sub") else {})


def test_a_vault_inside_another_is_read_through_its_own_records(place):
    filled(f"{place}/inner")
    filled(place)
    flip(f"{place}/inner", "a")
    dest = pdpstore.init("dest")
    assert cli("cp", "-r", "--strict", place, "dest/").code == 1
    assert sorted(contents(dest)) == ["a", "inner/sub/b", "sub/b"]


def test_a_spread_vault_below_the_source_is_copied():
    filled("tree/one", sites=["two"], spread="2+0")
    dest = pdpstore.init("dest")
    assert cli("cp", "-r", "tree", "dest/").code == 0
    assert contents(dest) == {"one/a": b"first", "one/sub/b": b"second"}


def test_a_folder_in_place_of_an_object_redirects_no_write():
    vault = filled("v")
    Path("new").write_bytes(b"new")
    os.remove("v/a")
    os.mkdir("v/a")
    assert cli("cp", "new", "v/a").code == 0
    assert contents(vault) == {"a": b"new", "sub/b": b"second"}


def test_a_hidden_folder_redirects_no_move():
    vault = filled("v")
    shutil.rmtree("v/sub")
    assert cli("mv", "v/a", "v/sub").code == 0
    assert [found.key for found in vault.list()] == ["sub/a", "sub/b"]


def test_a_name_that_is_an_object_and_a_folder_has_to_be_spelled_out(bucket):
    vault = filled(f"s3://{bucket}")
    vault.put("sub", b"")
    ran = cli("cp", "-r", f"s3://{bucket}/sub", "out")
    assert (ran.code, "both an object and a folder" in ran.err) == (2, True)
    assert cli("cp", "-r", f"s3://{bucket}/sub/", "out").code == 0
    assert Path("out/b").read_bytes() == b"second"


@pytest.mark.parametrize("lister", ["cp", "list", "fsspec"])
def test_a_background_write_whose_writer_died_is_listed(bucket, lister):
    filled(place := f"s3://{bucket}")
    dying = f"import os, pdpstore; pdpstore.open({place!r}, commit='background').put('sub/c', b'c'); os._exit(0)"
    subprocess.run([sys.executable, "-c", dying], check=True)
    host(place).delete("sub/c")
    if lister == "cp":
        assert cli("cp", "-r", f"{place}/sub", "out").code == 1
    elif lister == "list":
        assert [found.key for found in pdpstore.open(place).list("sub/")] == ["sub/b", "sub/c"]
    else:
        assert fsspec.filesystem("pdpstore", vault=place).find("sub") == ["sub/b", "sub/c"]


def test_fsspec_warns_of_a_key_that_it_has_no_path_for(moto_s3):
    moto_s3.create_bucket(Bucket="bucket")
    filled("s3://bucket", client=moto_s3).put("sub//c", b"x")
    with pytest.warns(pdpstore.StoreWarning, match="sub//c"):
        assert fsspec.filesystem("pdpstore", client=moto_s3).ls("bucket/sub", detail=False) == ["bucket/sub/b"]
