"""Manifests on the way in and out, checked against coreutils and the `bagit` package."""

import csv
import hashlib
import json
import shutil
import subprocess

import bagit
import pytest

import pdpstore
from tests.harness.adoption import on_read, planted
from tests.harness.support import BLOCK, cli, data, flip

FILES = {"a b.txt": b"one", "sub/é,1": data(2 * BLOCK), "100%25": b""}
ODD = {" lead": b"1", "back\\slash": b"2", "line\nbreak": b"3", "-": b"4", "=1+1": b"5"}

needs_coreutils = pytest.mark.skipif(not shutil.which("sha256sum"), reason="needs coreutils")


def digest(content, algorithm="sha256"):
    return hashlib.new(algorithm, content).hexdigest()


def sums(files):
    return "".join(f"{digest(content)}  {key}\n" for key, content in files.items())


def hashdeep(files):
    rows = (f"{len(body)},{digest(body, 'md5')},{digest(body)},./{key}\n" for key, body in files.items())
    return "%%%% HASHDEEP-1.0\n%%%% size,md5,sha256,filename\n## a comment\n" + "".join(rows)


def inventory(files):
    manifest = {digest(content, "sha512").upper(): [key] for key, content in files.items()}
    return json.dumps({"digestAlgorithm": "sha512", "manifest": manifest, "fixity": {"crc32": {"0": ["x"]}}})


def outcome(done):
    return {remark.key: remark.status for remark in done.findings}


@pytest.mark.parametrize("name, writer", [("SUMS", sums), ("audit.txt", hashdeep), ("inventory.json", inventory)])
@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_mismatches_absences_and_unlisted_files_are_named(tmp_path, monkeypatch, name, writer, encoding, newline):
    root = tmp_path / "vault"
    (tmp_path / name).write_text(writer(FILES | {"gone": b"x", "bad": b"good"}), encoding, newline=newline)
    vault = planted(root, FILES | {"bad": b"evil", "extra": b"x"})
    opened = on_read(monkeypatch, root)
    done = vault.adopt(manifests=[tmp_path / name])
    assert outcome(done) == {"gone": "missing", "bad": "corrupt"}
    assert (done.listed, done.adopted, sorted(opened)) == (3, 4, sorted([*FILES, "bad", "extra"]))
    assert done.unlisted == (name != "inventory.json")
    assert [found.key for found in vault.list_untracked()] == ["bad"]


@needs_coreutils
@pytest.mark.parametrize("tool", [["md5sum"], ["sha512sum", "-b"], ["sha1sum", "--tag"], ["b2sum", "--tag"]])
def test_what_coreutils_writes_is_read(tmp_path, tool):
    root = tmp_path / "vault"
    vault = planted(root, {f"in/{key}": content for key, content in (FILES | ODD).items()})
    names = ["./-" if key == "-" else key for key in FILES | ODD]
    (root / "in/CHECK").write_bytes(subprocess.check_output([*tool, "--", *names], cwd=root / "in"))
    done = vault.adopt(manifests=[root / "in/CHECK"])
    assert (done.listed, done.unlisted, done.findings) == (len(names), 0, [])


def test_a_bag_is_checked_in_a_folder_and_in_a_bucket(place, tmp_path):
    bag = tmp_path / "bag"
    for key, content in FILES.items():
        (bag / key).parent.mkdir(parents=True, exist_ok=True)
        (bag / key).write_bytes(content)
    bagit.make_bag(str(bag), checksums=["md5", "sha256"])
    (bag / "data/a b.txt").write_bytes(b"two")
    planted(place, {f"bag/{path.relative_to(bag)}": path.read_bytes() for path in bag.rglob("*") if path.is_file()})
    ran = cli("adopt", place, "--manifest", f"{place}/bag", "--json")
    assert (ran.code, [(one["key"], one["status"]) for one in ran.json["findings"]]) == (
        1,
        [("bag/data/a b.txt", "corrupt")],
    )


def test_objects_that_are_tracked_already_are_compared_too(tmp_path):
    vault = planted(tmp_path / "vault", FILES)
    vault.adopt()
    (tmp_path / "sums").write_text(sums(FILES | {"a b.txt": b"other"}), "utf-8")
    done = vault.adopt(manifests=[tmp_path / "sums"])
    assert (done.listed, outcome(done)) == (2, {"a b.txt": "corrupt"})


@pytest.mark.parametrize(
    "text, cause",
    [
        *((sums({path: b""}), "not inside") for path in ("../outside", "/etc/passwd", "sub/../../x")),
        ("", "lists no file"),
        ("abc  name\n", "line 1"),
        pytest.param("x" * 300_000, "no manifest", id="long"),
    ],
)
def test_a_bad_manifest_is_refused_before_anything_is_adopted(tmp_path, text, cause):
    vault = planted(tmp_path / "vault", FILES)
    (tmp_path / "sums").write_text(text)
    with pytest.raises(pdpstore.UsageError, match=cause):
        vault.adopt(manifests=[tmp_path / "sums"])
    assert list(vault.list()) == []


@pytest.mark.parametrize(
    "text, cause", [(sums({"A B.TXT": b"one"}).encode(), "letter case"), (sums(FILES).encode("latin-1"), "UTF-8")]
)
def test_a_name_that_nearly_matches_gets_its_cause(tmp_path, text, cause):
    (tmp_path / "sums").write_bytes(text)
    assert cause in planted(tmp_path / "vault", FILES).adopt(manifests=[tmp_path / "sums"]).findings[0].reason


@needs_coreutils
def test_sha256sum_accepts_what_is_written(tmp_path):
    planted(tmp_path / "vault", FILES | ODD).adopt()
    assert cli("manifest", tmp_path / "vault", "--out", tmp_path / "sums").code == 0
    checked = subprocess.check_output(["sha256sum", "--strict", "-c", tmp_path / "sums"], cwd=tmp_path / "vault")
    assert checked.count(b": OK") == len(FILES | ODD)


def test_the_bagit_package_accepts_what_is_written(tmp_path):
    bag = tmp_path / "bag"
    vault = planted(bag / "data", {"a b": b"1", "50%": b"2", "line\nbreak": b"3"}, records=tmp_path / "records")
    vault.adopt()
    shutil.rmtree(bag / "data/.pdpstore", ignore_errors=True)
    vault.manifest(bag / "manifest-sha256.txt", format="bagit")
    (bag / "bagit.txt").write_text("BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n")
    assert bagit.Bag(str(bag)).is_valid()


def test_keys_stay_text_in_a_spreadsheet(tmp_path):
    vault = planted(tmp_path / "vault", ODD)
    vault.adopt()
    vault.manifest(tmp_path / "out.csv", format="csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert [row["key"] for row in csv.DictReader(file)] == [" lead", "'-", "'=1+1", "back\\slash", "line\nbreak"]


def test_damage_leaves_no_partial_file_and_keeps_an_older_one(tmp_path):
    planted(tmp_path / "vault", FILES).adopt()
    flip(tmp_path / "vault", "sub/é,1")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/sums").write_text("older")
    assert cli("manifest", tmp_path / "vault", "--out", tmp_path / "out/sums").code == 1
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["older"]


def test_an_inventory_may_name_its_algorithm_last_and_span_many_reads(tmp_path):
    vault = planted(tmp_path / "vault", {"a": b"evil", "b": b"two"})
    listed = {"versions": {"v1": {"state": {str(number): ["x" * 100] for number in range(5000)}}}}
    listed |= {"manifest": {digest(b"good"): ["a"], digest(b"two"): ["b"]}, "digestAlgorithm": "sha256"}
    (tmp_path / "inventory.json").write_text(json.dumps(listed))
    assert outcome(vault.adopt(manifests=[tmp_path / "inventory.json"])) == {"a": "corrupt"}


@pytest.mark.parametrize(
    "text, cause",
    [
        (b"", "not an OCFL inventory"),
        (b'{"manifest": {}}', "names no digestAlgorithm"),
        (b'{"digestAlgorithm": "sha256", "manifest": {"00": "a"}}', "lists of paths"),
        (inventory(FILES).encode()[:-1], "not an OCFL inventory"),
        (inventory(FILES).encode() * 2, "not an OCFL inventory"),
        (b'{"id": "\xe9", "digestAlgorithm": "sha256"}', "UTF-8"),
        (b"[" * 1000, "nested"),
        (b'{"id": "' + b"x" * (2 << 20), "a value of over"),
    ],
    ids=range(8),
)
def test_a_bad_inventory_is_refused_before_anything_is_adopted(tmp_path, text, cause):
    vault = planted(tmp_path / "vault", FILES)
    (tmp_path / "inventory.json").write_bytes(text)
    with pytest.raises(pdpstore.UsageError, match=cause):
        vault.adopt(manifests=[tmp_path / "inventory.json"])
    assert not list(vault.list())


@pytest.mark.parametrize("forged", ["not", "in place", "behind a link"])
def test_a_manifest_that_the_vault_tracks_is_verified(tmp_path, forged):
    root = tmp_path / "vault"
    vault = pdpstore.init(root)
    vault.put("meta/SHA256SUMS", sums({"../a": b"good"}).encode())
    (root / "a").write_bytes(b"good" if forged == "not" else b"evil")
    if forged == "in place":
        (root / "meta/SHA256SUMS").write_text(sums({"../a": b"evil"}))
    elif forged == "behind a link":
        (root / "meta").rename(tmp_path / "outside")
        (root / "meta").symlink_to(tmp_path / "outside")
        (root / "meta/SHA256SUMS").write_text(sums({"a": b"evil"}))
    code = cli("adopt", root, "--prefix", "a", "--manifest", root / "meta/SHA256SUMS").code
    assert (code, len(list(vault.list("a")))) == ((0, 1) if forged == "not" else (1, 0))
