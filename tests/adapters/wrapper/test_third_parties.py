"""Other people's code, unmodified, on the real server."""

import os
import pickle
import subprocess
import sys

import fsspec
import pytest

import pdpstore
from tests.harness.support import BLOCK, data, flip, host

MIB = 1 << 20


def test_smart_open_writes_and_seeks_through_a_wrapped_client(large_app):
    import smart_open

    app = large_app
    content = data(6 * MIB)
    options = {"client": app.s3, "min_part_size": 5 * MIB}
    with smart_open.open(f"{app.place}/a", "wb", transport_params=options) as file:
        file.write(content)
    with smart_open.open(f"{app.place}/b.txt.gz", "w", transport_params=options) as file:
        file.write("one\ntwo\n")
    with smart_open.open(f"{app.place}/b.txt.gz", transport_params=options) as file:
        assert list(file) == ["one\n", "two\n"]
    with smart_open.open(f"{app.place}/a", "rb", transport_params=options) as file:
        file.seek(-10, os.SEEK_END)
        assert file.read() == content[-10:]
    app.assert_intact(a=content)


def test_the_aws_cli_tags_uploads_verifies_downloads_and_spares_the_records(large_app, tmp_path):
    app = large_app
    tree = tmp_path / "tree"
    (tmp_path / "config").write_text("[plugins]\npdpstore = pdpstore_adapters.awscli_plugin\n")
    environment = {**os.environ, "AWS_CONFIG_FILE": str(tmp_path / "config")}

    def aws(*arguments):
        command = [sys.executable, "-m", "awscli", "s3", *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)

    tree.mkdir()
    (tree / "large").write_bytes(data(9 * MIB))
    (tree / "small").write_bytes(b"small")
    app.put("stale", b"to be deleted")
    synced = aws("sync", "--delete", tree, app.place)
    assert (synced.returncode, synced.stderr) == (0, "")
    assert aws("mv", f"{app.place}/large", f"{app.place}/moved").returncode == 0
    assert [o.key for o in app.vault.list()] == ["moved", "small"]
    app.assert_intact(moved=data(9 * MIB), small=b"small")
    flip(app.place, "small")
    copied = aws("cp", "--recursive", app.place, tmp_path / "back")
    assert copied.returncode == 1 and "not what was stored" in copied.stderr
    assert [path.name for path in (tmp_path / "back").iterdir()] == ["moved"]


@pytest.fixture
def root(place):
    pdpstore.init(place, block_size=BLOCK)
    return "pdpstore://" + place.removeprefix("s3://")


def test_pandas_and_pyarrow_read_and_write_through_a_vault(place, root):
    import pandas

    frame = pandas.DataFrame({"year": [2024, 2025] * 500, "value": range(1000)})
    frame.to_csv(f"{root}/table.csv.gz", index=False)
    frame.to_parquet(f"{root}/table.parquet")
    frame.to_parquet(f"{root}/set", partition_cols=["year"])
    assert pandas.read_csv(f"{root}/table.csv.gz").equals(frame)
    assert pandas.read_parquet(f"{root}/table.parquet").equals(frame)
    assert sorted(pandas.read_parquet(f"{root}/set")["value"]) == list(range(1000))
    vault = pdpstore.open(place)
    assert (vault.audit().verdict, len(list(vault.list()))) == ("intact", 4)
    flip(place, "table.csv.gz", 100)
    with pytest.raises(pdpstore.IntegrityError):
        pandas.read_csv(f"{root}/table.csv.gz")
    host(place).delete(next(vault.list("set/")).key)
    with pytest.raises(Exception, match="in the records but not in the store"):
        pandas.read_parquet(f"{root}/set")


def test_the_file_system_lists_copies_and_removes(place, root, tmp_path):
    fs = pickle.loads(pickle.dumps(fsspec.filesystem("pdpstore", vault=place)))
    fs.pipe({"a/b/c": data(3 * BLOCK), "a/d": b"1", "a-b": b""})
    (tmp_path / "local").write_bytes(b"local")
    fs.put(str(tmp_path / "local"), "a/e")
    with fs.open("a/d", "ab") as file:
        file.write(b"2")
    fs.mv("a/e", "f")
    assert sorted(fs.ls("", detail=False)) == ["a", "a-b", "f"]
    assert fs.find("a") == fs.glob("a/**/*[cd]") == ["a/b/c", "a/d"]
    assert (fs.cat("a/d"), fs.cat_file("a/b/c", 5, -5), fs.size("f")) == (b"12", data(3 * BLOCK)[5:-5], 5)
    with pytest.raises(FileExistsError):
        fs.open("f", "xb")
    with pytest.raises(FileNotFoundError):
        fs.open("absent")
    fs.rm("a", recursive=True)
    assert [o.key for o in pdpstore.open(place).list()] == ["a-b", "f"]
    assert pdpstore.open(place).audit().verdict == "intact"


def test_a_file_is_stored_whole_or_not_at_all_and_read_from_one_write(place, root):
    fs, path = fsspec.url_to_fs(f"{root}/a")
    with pytest.raises(KeyError), fs.open(path, "wb") as file:
        file.write(b"half")
        raise KeyError
    with fs.transaction:
        fs.pipe(path, data(3 * BLOCK))
        assert not fs.exists(path)
    with fs.open(path, cache_type="none") as file:
        file.read(1)
        pdpstore.open(place).put("a", data(3 * BLOCK, 1))
        with pytest.raises(pdpstore.Unavailable, match="replaced"):
            file.read(1)
