import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import typer

from pdpstore import Vault
from pdpstore.cli import app, typed_values
from pdpstore.errors import UsageError
from tests.harness.support import BLOCK, cli, data, flip, host, restore, snapshot

TREE = {"a.bin": data(3 * BLOCK + 1), "dir/b.txt": b"text", "dir/deep/empty": b"", "dir-c": b"beside dir/"}


@pytest.fixture
def tree(tmp_path):
    for name, content in TREE.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_bytes(content)
    return tmp_path / "tree"


@pytest.fixture
def vault(place, tree):
    assert cli("init", place, "--block-size", "4KiB").code == 0
    assert cli("cp", "-r", tree, place).code == 0
    return place


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def keys_of(place):
    return [found["key"] for found in cli("ls", place, "--json").json["objects"]]


def pdpstore(*arguments, **options):
    return subprocess.run([sys.executable, "-m", "pdpstore", *map(str, arguments)], capture_output=True, **options)


def test_the_demo_catches_its_flipped_bit_and_leaves_no_trace():
    ran = cli("demo")
    assert ran.code == 0
    assert ran.out.index(": intact") < ran.out.index("320 bytes answer") < ran.out.index("corrupt: ")
    assert not os.path.exists(os.environ["PDPSTORE_HOME"])


def test_a_tree_goes_in_and_comes_out_the_same(vault, tmp_path):
    assert keys_of(vault) == sorted(TREE)
    assert cli("cp", "-r", vault, tmp_path / "out", "--json").json == {
        "objects": 4,
        "bytes": 3 * BLOCK + 16,
        "failed": [],
    }
    assert files_in(tmp_path / "out") == TREE
    assert cli("cp", "-r", f"{vault}/dir", tmp_path / "part").code == 0
    assert files_in(tmp_path / "part") == {"b.txt": b"text", "deep/empty": b""}
    status = cli("status", vault, "--json").json
    assert (status["objects"], status["blocks"], status["key"]) == (4, 6, "owner")


def test_single_files_are_named_as_the_aws_cli_names_them(vault, tree, tmp_path):
    for dest in (f"{vault}/new/", f"{vault}/renamed", vault):
        assert cli("cp", tree / "dir" / "b.txt", dest).code == 0
    assert cli("cp", f"{vault}/renamed", f"{vault}/copy").code == 0
    assert set(keys_of(vault)) - set(TREE) == {"new/b.txt", "renamed", "b.txt", "copy"}
    for dest in (tmp_path / "file", f"{tmp_path}/folder/", tree):
        assert cli("cp", f"{vault}/copy", dest).code == 0
    assert {path.read_bytes() for path in (tmp_path / "file", tmp_path / "folder" / "copy", tree / "copy")} == {b"text"}


def test_standard_input_and_output(vault):
    assert pdpstore("cp", "-", f"{vault}/piped", input=TREE["a.bin"]).returncode == 0
    ran = pdpstore("cp", f"{vault}/piped", "-")
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, TREE["a.bin"], b"")


def test_rm_takes_one_key_or_a_folder_and_not_its_neighbours(vault):
    assert cli("rm", f"{vault}/dir").code == cli("rm", vault).code == cli("rm", f"{vault}/nothing").code == 2
    assert cli("rm", "-r", f"{vault}/dir", "--json").json["deleted"] == 2
    assert cli("rm", f"{vault}/a.bin").code == 0
    assert keys_of(vault) == ["dir-c"]
    assert cli("audit", vault).code == 0


def test_each_kind_of_damage_is_named_with_exit_1(vault, tree):
    healthy = snapshot(vault)
    assert cli("audit", vault, "--json").json["verdict"] == "intact"
    flip(vault, "a.bin", BLOCK)
    host(vault).delete("dir-c")
    ran = cli("audit", vault, "--json")
    assert ran.code == 1
    assert [(f["key"], f["status"], f["ranges"]) for f in ran.json["findings"]] == [
        ("a.bin", "corrupt", [[BLOCK, 2 * BLOCK]]),
        ("dir-c", "missing", [[0, 11]]),
    ]
    assert cli("cp", "-r", tree, vault).code == cli("audit", vault).code == 0
    restore(vault, healthy)
    ran = cli("audit", vault, "--json")
    assert (ran.code, [f["status"] for f in ran.json["findings"]]) == (1, ["rolled-back"])


def test_a_failed_download_keeps_the_old_file_and_the_rest_still_comes(vault, tmp_path):
    flip(vault, "a.bin", 2 * BLOCK)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "a.bin").write_bytes(b"mine")
    ran = cli("cp", "-r", vault, tmp_path / "out")
    assert (ran.code, "a.bin" in ran.err) == (1, True)
    assert files_in(tmp_path / "out") == TREE | {"a.bin": b"mine"}


def test_a_key_cannot_lead_out_of_the_destination_or_steer_the_terminal(moto_s3, tmp_path):
    import pdpstore

    moto_s3.create_bucket(Bucket="hostile")
    vault = pdpstore.init("s3://hostile", block_size=BLOCK)
    for key in ("a/../../escaped", "link/escaped", "red\x1b[31m\nline"):
        vault.put(key, b"x")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "link").symlink_to(tmp_path)
    assert cli("cp", "-r", "s3://hostile", tmp_path / "out").code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert cli("ls", "s3://hostile").out.splitlines()[-1].endswith(r" red\x1b[31m\nline")


def test_a_tree_that_holds_the_vault_and_the_home_copies_neither(tree, monkeypatch):
    monkeypatch.setenv("PDPSTORE_HOME", str(tree / "home"))
    assert cli("init", tree / "vault", "--block-size", "4KiB").code == 0
    assert cli("cp", "-r", tree, tree / "vault").code == 0
    assert keys_of(tree / "vault") == sorted(TREE)
    assert cli("init", tree).code == 2


def test_keys_travel_to_another_home(vault, tree, tmp_path, monkeypatch):
    secret, public = (cli("key", "export", vault, *flag).out for flag in ((), ("--public",)))
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "stranger"))
    ran = cli("audit", vault)
    assert (ran.code, "key import" in ran.err) == (2, True)
    assert cli("init", vault).code == 2

    (tmp_path / "public.key").write_text(public, encoding="utf-16")
    assert cli("key", "import", tmp_path / "public.key").code == 0
    assert cli("audit", vault).code == cli("cp", f"{vault}/a.bin", tmp_path / "read").code == 0
    before = snapshot(vault)
    assert cli("cp", tree / "a.bin", f"{vault}/new").code == cli("rm", f"{vault}/a.bin").code == 2
    assert snapshot(vault) == before

    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "container"))
    monkeypatch.setenv("PDPSTORE_KEY", secret)
    assert cli("cp", tree / "a.bin", f"{vault}/new").code == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ["audit", "{tmp}/nowhere"],
        ["audit", "ftp://host/x"],
        ["audit", "s3:/bucket"],
        ["audit", "s3://"],
        ["audit", "s3://no-such-bucket"],
        ["init", "s3://no-such-bucket"],
        ["init", "minio://"],
        ["init", ""],
        ["init", "{tmp}/v", "--block-size", "3KiB"],
        ["init", "{tmp}/v", "--block-size", "big"],
        ["init", "s3://bucket", "--endpoint-url", "not a url"],
        ["init", "s3://bucket", "--profile", "nobody"],
        ["key", "import", "{tmp}/no-such-file"],
        ["key", "import", __file__],
        ["cp", __file__, "{tmp}/plain"],
        ["ls", "{tmp}"],
    ],
    ids=lambda arguments: " ".join(arguments)[:40],
)
def test_a_mistake_gets_one_line_and_exit_2(s3, tmp_path, arguments):
    ran = cli(*(argument.replace("{tmp}", str(tmp_path)) for argument in arguments))
    assert (ran.code, ran.out, len(ran.err.splitlines())) == (2, "", 1)
    assert not list(tmp_path.iterdir())


def test_an_empty_vault_is_not_intact(tmp_path):
    cli("init", tmp_path / "vault", "--block-size", "4KiB")
    assert cli("audit", tmp_path / "vault").code == 3


@pytest.mark.skipif(os.name != "posix", reason="resource limits")
def test_a_full_disk_is_one_message_and_loses_nothing(tree, tmp_path):
    import resource

    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2 * BLOCK, 2 * BLOCK))

    vault = tmp_path / "vault"
    cli("init", vault, "--block-size", "4KiB")
    cli("cp", tree / "dir-c", vault / "a.bin")
    # Under the limit, Python would leave truncated .pyc files in the checkout.
    no_bytecode = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    ran = pdpstore("cp", tree / "a.bin", vault / "a.bin", preexec_fn=little_room, env=no_bytecode)
    assert (ran.returncode, len(ran.stderr.splitlines())) == (3, 1)
    assert (vault / "a.bin").read_bytes() == TREE["dir-c"]
    assert cli("audit", vault).code == 0


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_an_interrupt_exits_130_and_stores_nothing(tmp_path):
    cli("init", tmp_path / "vault", "--block-size", "4KiB")
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job starts out ignoring it
    command = [sys.executable, "-m", "pdpstore", "cp", "-", str(tmp_path / "vault" / "slow")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=heed) as process:
        process.stdin.write(bytes(1 << 20))  # returns only once the command is reading
        process.send_signal(signal.SIGINT)
        process.stdin.close()  # as when the same interrupt ends the pipe's writer
        assert (process.wait(60), b"Traceback" in process.stderr.read()) == (130, False)
    assert keys_of(tmp_path / "vault") == []


def test_help_and_import_load_nothing_heavy():
    heavy = {"boto3", "botocore", "minio", "numpy", "pyblst", "cryptography", "httpx", "rich"}
    script = "import sys, pdpstore.cli.app as app; app.run(['--help']); print(*sys.modules, file=sys.stderr)"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "audit" in ran.stdout and "...\n" not in ran.stdout.partition("Commands")[2]
    assert not heavy & set(ran.stderr.split())


@pytest.mark.parametrize(
    ("text", "size"),
    [("4096", 4096), ("256KiB", 262144), ("256k", 262144), ("1 MiB", 1 << 20), ("10GB", 10**10), ("1.5kib", 1536)],
)
def test_sizes(text, size):
    assert typed_values.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "-1", "1,5MB", "1e9", "KiB", "٤"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(UsageError):
        typed_values.parse_size(text)


def test_the_reference_names_every_command_and_method():
    page = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    commands = typer.main.get_command(app.build()).commands
    methods = [name for name in dir(Vault) if callable(getattr(Vault, name)) and name[0] != "_"]
    command_page = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    assert [name for name in commands if f"### {name}" not in command_page] == []
    assert [name for name in methods if f"`{name}(" not in page] == []
