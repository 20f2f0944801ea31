from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.history.events import Filter
from pdpstore.log import drafts
from pdpstore.log.committer import Committer
from pdpstore.records import paths
from pdpstore.records.codec import to_file
from pdpstore.records.signatures import Signature
from tests.harness.support import BLOCK, cli, data, handle_of, host


@pytest.fixture
def folder(tmp_path):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    vault.put("docs/a", data(3 * BLOCK))
    vault.put("docs-b", b"b")
    vault.insert("docs/a", 5000, b"12345")
    vault.sync()
    vault.replace("docs/a", 10, b"123")
    vault.remove("docs/a", 0, 100)
    vault.delete("docs-b")
    vault.sync()
    return str(tmp_path / "vault")


def actions(*arguments):
    return [event["action"] for event in cli("log", *arguments, "--json").json["events"]]


def test_the_log_says_who_changed_which_bytes_newest_first(folder):
    events = cli("log", f"{folder}/docs/a", "--json").json["events"]
    assert [(e["writer"], e["action"], e["ranges"], e["removed"], e["size"]) for e in events] == [
        ("owner", "remove", [], [[0, 100]], 3 * BLOCK - 95),
        ("owner", "replace", [[10, 13]], [[10, 13]], 3 * BLOCK + 5),
        ("owner", "insert", [[5000, 5005]], [], 3 * BLOCK + 5),
        ("owner", "put", [[0, 3 * BLOCK]], [], 3 * BLOCK),
    ]
    assert cli("log", folder).out.splitlines()[3].split()[2:] == ["owner", "insert", "docs/a", "bytes", "5000-5005"]


def test_filters_narrow_the_log(folder):
    assert actions(folder) == ["delete", "remove", "replace", "insert", "put", "put", "init"]
    assert actions(f"{folder}/docs") == actions(f"{folder}/docs/") == ["remove", "replace", "insert", "put"]
    assert actions(folder, "--action", "put", "--action", "delete", "-n", 2) == ["delete", "put"]
    assert actions(folder, "--writer", "owner", "--since", "1h") == actions(folder)
    assert actions(folder, "--writer", "nobody") == actions(folder, "--until", "2001-01-01") == []
    assert actions(folder, "--until", cli("log", folder).out.split()[1][:10]) == actions(folder)
    assert {"claim", "release", "checkpoint"} <= set(actions(folder, "--all"))


@pytest.mark.parametrize("wrong", [["--since", "soon"], ["--action", "jump"], ["--verify", "-n", 1], ["-n", -1]])
def test_a_wrong_filter_exits_2(folder, wrong):
    assert cli("log", folder, *wrong).code == 2


@pytest.mark.parametrize("wrong, words", [({"actions": "put"}, "as a list"), ({"since": "7d"}, "seconds")])
def test_a_filter_of_the_wrong_type_is_refused_at_once(wrong, words):
    with pytest.raises(pdpstore.UsageError, match=words):
        Filter(**wrong)


def test_a_key_cannot_steer_the_terminal(folder):
    pdpstore.open(folder).put("x\x1b[2J\ny", b"")
    assert cli("log", folder, "-n", 1).out.endswith("x\\x1b[2J\\ny\n")


def test_an_edit_that_another_rolled_forward_shows_its_blocks(folder, monkeypatch):
    vault = pdpstore.open(folder)
    vault.put("c", data(8 * BLOCK))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Committer, "commit", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        vault.insert("c", BLOCK + 1, b"12345")
    assert cli("sync", folder).out == "Rolled 1 write forward\n"
    event = next(vault.log("c"))
    assert (event.action, event.committed_by) == ("edit", "owner")
    assert (event.ranges, event.removed) == ([(BLOCK, 2 * BLOCK + 5)], [(BLOCK, 2 * BLOCK)])


def test_verify_needs_none_of_the_old_pages(folder):
    assert cli("gc", folder, "--now", "--json").json["deleted"]["files"] > 0
    verified = cli("log", folder, "--verify", "--json").json
    assert verified["commits"] == handle_of(folder).log.view().number + 1
    assert verified["catalogue_roots"] == 3


def test_verify_rebuilds_a_catalogue_of_several_levels(tmp_path, monkeypatch):
    monkeypatch.setattr("pdpstore.records.catalogue.LEAF_ROWS", 2)
    monkeypatch.setattr("pdpstore.records.catalogue.BRANCH_ROWS", 2)
    monkeypatch.setattr(drafts, "CHECKPOINT_COMMITS", 3)
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    for key in "hcafbgedij":
        vault.put(key, b"")
    for key in "abcdefghij":
        vault.delete(key)
    assert vault.verify_log().catalogue_roots == 11


@pytest.mark.parametrize("number", [0, 1, 4, 5])
def test_verify_finds_any_old_commit_altered_or_gone(folder, number):
    path = Path(folder, paths.commit(number))
    commit = handle_of(folder).record_files.commit(number)
    forgeries = [
        structs.replace(commit, signature=Signature(commit.signature.signer, bytes(64))),
        structs.replace(commit, header=structs.replace(commit.header, time=1)),
        structs.replace(commit, body=commit.body + b"\0"),
    ]
    for forgery in forgeries:
        path.write_bytes(to_file(forgery))
        assert cli("log", folder, "--verify").code == 1
        assert cli("log", folder, "--json").json["status"] == "records-damaged"
    path.unlink()
    assert f"commit {number} is missing" in cli("log", folder, "--verify").err


def test_verify_finds_a_signed_catalogue_that_quietly_drops_an_object(folder):
    pdpstore.open(folder).put("dropped", b"x")
    handle = handle_of(folder)
    view = handle.log.view()
    forgetful = type(view)(view.record_files, view.state, view.signed_roster, view.base, view.tail, {})
    draft = drafts.draft_commit(forgetful, (), handle.writer(view).signer, True, None)
    draft.store_dependencies(handle.record_files)
    host(folder).write(paths.commit(draft.view.number), to_file(draft.commit))
    assert "dropped" not in cli("ls", folder).out
    ran = cli("log", folder, "--verify")
    assert ran.code == 1 and f"catalogue root of commit {draft.view.number}" in ran.err
