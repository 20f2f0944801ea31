"""Revocation that the owner leaves to re-tagging nodes."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from msgspec import structs

from pdpstore.errors import Denied, RecordsDamaged, Unavailable, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.home.home import Home
from pdpstore.log.signers import Signer
from pdpstore.records import moved_tags, paths, trust
from pdpstore.records.codec import encode, to_file
from pdpstore.records.commits import Move, Remove
from pdpstore.records.signatures import NODES
from pdpstore.scheme import retag_shares
from pdpstore.server.listener import Listener
from pdpstore.server.retag_node_app import create_app
from pdpstore.teams import retag
from pdpstore.teams.retag_coordinator import Coordinator
from pdpstore.teams.retag_delegation import Nodes, parse_nodes
from pdpstore.teams.retag_messages import PATH, Asked, Call, Check, Multiply, Tags, Vote
from pdpstore.teams.retag_node import PATIENCE_SECONDS, Node
from pdpstore.teams.revoke import resume, revoke
from pdpstore.util.http_client import Peer
from pdpstore.vault import key_export
from tests.harness.support import BLOCK, cli, data
from tests.harness.teams import Team, force_commit, plant


class Fleet:
    """Nodes on threads, to which bob's revocation is left."""

    def __init__(self, team, stack, nowhere, up, down, threshold):
        self.team = team
        self.names = [f"node{at}" for at in range(up + down)]
        team["ann"].put("a", data(2 * BLOCK))
        team["bob"].put("b", data(3 * BLOCK))
        team["bob"].put("c", b"c")
        for name in (*self.names, "anyone"):
            key_export.take_in(Home(team.home(name)), key_export.exported(team.handle()).public())
        self.nodes = [Node(team.handle(name), Home(team.home(name)).identity()) for name in self.names]
        listeners = [Listener(create_app([node]), "127.0.0.1", 0) for node in self.nodes[down:]]
        self.urls = [f"{nowhere}/{at}" for at in range(down)]
        self.urls += [stack.enter_context(listener.in_background()) for listener in listeners]
        nodes = Nodes(list(zip(self.urls, map(team.identity, self.names), strict=True)), threshold)
        assert revoke(team.handle(), "bob", nodes=nodes).delegated
        self.view = team.handle("anyone").log.view()
        (self.tag_key,) = retag.unmoved(self.view.state)

    def finish(self):
        return resume(self.team.handle("anyone"))

    def waiting(self):
        return retag.unmoved(self.team.handle("anyone").log.view().state)

    def coordinator(self):
        delegation = self.view.roster.tag_keys[self.tag_key].delegation
        return Coordinator(self.team.handle("anyone"), self.view, self.tag_key, delegation, retag.Work())

    def segment(self, key):
        return self.view.get(key).entry.extents[0].run.segment

    def quorum(self, *positions):
        """What nodes could sign if they ignored their own rules."""
        keys = {at: Home(self.team.home(self.names[at])).identity().signing_key() for at in positions}
        return Signer(NODES, lambda message: encode(trust.Quorum(tuple((n, keys[n].sign(message)) for n in positions))))


@pytest.fixture
def fleet(dead_endpoint):
    with ExitStack() as stack:
        yield lambda team, up, down, threshold: Fleet(team, stack, dead_endpoint, up, down, threshold)


def test_it_finishes_with_all_but_the_threshold_down(either, fleet):
    nodes = fleet(either, 2, 2, 2)
    assert either.verdict() == "intact"
    assert list(nodes.finish().nodes_passed_over) == nodes.urls[:2]
    view = either.handle().log.view()
    assert (view.tail[-1].signature.signer, nodes.waiting(), either.verdict()) == (NODES, [], "intact")
    either["ann"].put("later", b"later")
    assert either.verdict() == "intact"


def test_a_node_that_answers_wrongly_is_named_and_passed_over(team, fleet):
    nodes = fleet(team, 3, 0, 2)
    nodes.nodes[0].duties(nodes.view)[0].share += 1
    ((url, why),) = nodes.finish().nodes_passed_over.items()
    assert url == nodes.urls[0] and why.startswith("answered wrongly")
    assert (nodes.waiting(), team.verdict()) == ([], "intact")


def test_too_few_nodes_can_do_nothing_and_the_owner_can_take_over(team, fleet):
    nodes = fleet(team, 1, 1, 2)
    with pytest.raises(Unavailable, match="takes 2 nodes and only 1 are left"):
        nodes.finish()
    assert nodes.waiting() and not Path(team.place, paths.MOVED).exists()

    answer = nodes.coordinator().ask(1, Multiply(nodes.view.number, ((b"b", nodes.segment(b"b")),)), Tags)
    keys = nodes.view.roster.tag_keys
    old = retag.signed_tags(nodes.view.record_files, nodes.view.get(b"b").entry.extents[0])
    with pytest.raises(retag_shares.Invalid):
        retag_shares.check_moved(keys[nodes.tag_key].public, keys[-1].public, old, retag_shares.combine({2: answer}))

    assert resume(team.handle()).tags_moved == 4
    assert (nodes.waiting(), team.verdict()) == ([], "intact")


def test_a_commit_by_nodes_needs_the_threshold_and_can_only_make_the_move_once(team, fleet):
    nodes = fleet(team, 0, 3, 2)
    move = Move(nodes.tag_key)
    view = nodes.view
    for signer, changes, checkpoint in [
        (nodes.quorum(0), [move], False),
        (nodes.quorum(0, 0), [move], False),
        (nodes.quorum(0, 1), [move, Remove(b"a")], False),
        (nodes.quorum(0, 1), [Move(0)], False),
        (nodes.quorum(0, 1), [move], True),
    ]:
        force_commit(view, signer, changes, checkpoint=checkpoint)
        with pytest.raises(RecordsDamaged):
            team.handle().log.view()
    force_commit(view, nodes.quorum(0, 2), [move])
    force_commit(team.handle().log.view(), nodes.quorum(0, 2), [move])
    with pytest.raises(RecordsDamaged, match="did not delegate"):
        team.handle().log.view()


def test_a_commit_by_nodes_does_not_make_an_old_log_recent(team, fleet, monkeypatch):
    nodes = fleet(team, 1, 0, 1)
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 7200)
    nodes.finish()
    assert team.handle().log.view().state.head.time > now() + 3600
    monkeypatch.setenv("PDPSTORE_HOME", str(team.handle().home.path))
    assert [cli("audit", team.place, "--max-age", age).code for age in ("1h", "3h")] == [3, 0]


def test_a_node_multiplies_only_the_retired_keys_signed_tags(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    ask = nodes.coordinator().ask
    head = nodes.view.number
    with pytest.raises(Unavailable, match="no segment"):
        ask(0, Multiply(head, ((b"a", nodes.segment(b"a")),)), Tags)
    with pytest.raises(Unavailable, match="before the owner delegated"):
        ask(0, Multiply(head - 1, ((b"b", nodes.segment(b"b")),)), Tags)
    table = Path(team.place, paths.table(nodes.segment(b"b")))
    table.write_bytes(table.read_bytes()[:4] + nodes.view.get(b"c").entry.extents[0].table + table.read_bytes()[84:])
    with pytest.raises(Unavailable, match="not the signed ones"):
        ask(0, Multiply(head, ((b"b", nodes.segment(b"b")),)), Tags)


def test_a_node_does_not_multiply_what_a_guest_plants_under_the_retired_key(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    segment = plant(team, "gil", "x", nodes.tag_key)
    team["gil"].append("b", b"an honest edit keeps the leaver's blocks")
    with pytest.raises(Unavailable, match="under a retired key"):
        nodes.coordinator().ask(0, Multiply(nodes.view.number + 1, ((b"x", segment),)), Tags)
    result = nodes.finish()
    assert (list(result.damaged), result.tags_moved, nodes.waiting()) == (["x"], 4, [])
    team["ann"].delete("x")
    assert team.verdict() == "intact"


def test_nodes_answer_no_more_once_the_move_is_made_and_a_late_coordinator_ends_well(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    nodes.finish()
    with pytest.raises(Denied, match="moved already"):
        nodes.coordinator().ask(0, Multiply(nodes.view.number, ((b"b", nodes.segment(b"b")),)), Tags)
    head = team.handle().log.view().number
    nodes.coordinator().run()
    assert team.handle().log.view().number == head


def test_a_node_that_keeps_calling_holds_the_others_back_only_for_a_time(team, fleet):
    nodes = fleet(team, 2, 0, 1)
    first, second = (node.duties(nodes.view)[0] for node in nodes.nodes)
    assert (first.is_own_turn(600), second.is_own_turn(600)) == (True, False)
    second.found_at -= PATIENCE_SECONDS
    assert second.is_own_turn(600)


def test_a_node_votes_only_for_the_move_and_only_after_checking_the_result(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    ask = nodes.coordinator().ask
    header = force_commit(nodes.view, nodes.quorum(0), [Move(nodes.tag_key)]).header
    Path(team.place, paths.commit(header.number)).unlink()
    for key in (b"b", b"c"):
        old = retag.signed_tags(nodes.view.record_files, nodes.view.get(key).entry.extents[0])
        nodes.view.record_files.store.write(paths.moved_tags(nodes.segment(key)), moved_tags.to_file(old))
    for _ in range(2):
        with pytest.raises(Unavailable, match="not the signed ones, moved"):
            ask(0, Check(), bool)
    with pytest.raises(Denied, match="not yet checked"):
        ask(0, Vote(header), bytes)
    for wrong in ({"public_changes": bytes(32)}, {"body": bytes(32)}, {"time": 0}):
        with pytest.raises(Denied, match="this node signs"):
            ask(0, Vote(structs.replace(header, **wrong)), bytes)
    assert nodes.finish().tags_moved == 4
    assert team.verdict() == "intact"


def test_a_node_tells_nothing_to_someone_who_cannot_read_the_records(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    box = sealed_boxes.encrypt(bytes(32), b"node request", b"0", Asked(Check()))
    vault = nodes.view.state.vault
    for call in (Call(vault, nodes.tag_key, box), Call(vault, 0, box), Call(vault, 999, b""), Call(bytes(32), 0, box)):
        with pytest.raises(Denied):
            Peer(nodes.urls[0]).post(PATH, to_file(call), limit=1000, seconds=30)
    with pytest.raises(Unavailable, match="not a record"):
        Peer(nodes.urls[0]).post(PATH, b"junk", limit=1000, seconds=30)


def test_a_node_that_has_lost_its_mandate_names_no_place_to_a_stranger(team, fleet):
    nodes = fleet(team, 1, 0, 1)
    Path(team.place, paths.blob(nodes.view.roster.tag_keys[nodes.tag_key].delegation.mandate)).unlink()
    call = Call(nodes.view.state.vault, nodes.tag_key, b"")
    with pytest.raises(Unavailable, match=r"cannot read its share from the vault$"):
        Peer(nodes.urls[0]).post(PATH, to_file(call), limit=1000, seconds=30)


def test_lists_of_nodes_are_checked(team):
    one = str(team.identity("ann"))
    two = str(team.identity("bob"))
    text = f"# nodes\nhttp://127.0.0.1:1 {one[:70]}\n  {one[70:]}  # first\nhttp://127.0.0.1:2\t{two}\n"
    nodes = Nodes.of(parse_nodes(text, "nodes"))
    assert ([str(who) for _, who in nodes.nodes], nodes.threshold) == ([one, two], 2)
    for row in ("{},{}\n", '"{}";"{}"\n', "{} \u201c{}\u201d\n"):
        saved = row.format("http://127.0.0.1:1", one) + row.format("http://127.0.0.1:2", two)
        assert Nodes.of(parse_nodes(saved, "nodes")) == nodes
    for wrong, threshold in [
        ("", None),
        (f"127.0.0.1:1 {one}", None),
        ("http://127.0.0.1:1", None),
        (f"http://127.0.0.1:1 {one}\nhttp://127.0.0.1:2 {one}", None),
        (f"http://127.0.0.1:1 {one}\nhttp://127.0.0.1:1 {two}", None),
        (f"http://127.0.0.1:99999 {one}", None),
        (text, 3),
        (text, 0),
    ]:
        with pytest.raises(UsageError):
            Nodes.of(parse_nodes(wrong, "nodes"), threshold)
    with pytest.raises(UsageError, match="cannot be left to nodes"):
        revoke(team.handle(), "bob", reread=True, nodes=nodes)


@pytest.mark.slow
def test_node_processes_finish_by_themselves_once_the_owner_is_gone(s3, bucket, tmp_path, run, dead_endpoint):
    team = Team.found(f"s3://{bucket}/vault", tmp_path / "homes", "bob")
    team["bob"].put("b", data(5 * BLOCK))
    run("owner", "key", "export", team.place, "--public", "--out", tmp_path / "public")
    with ExitStack() as stack:

        def start(name):
            run(name, "key", "import", tmp_path / "public")
            command = [sys.executable, "-m", "pdpstore", "node", team.place, "--port", "0", "--every", "0.2s", "--json"]
            environment = os.environ | {"PDPSTORE_HOME": str(team.home(name))}
            process = stack.enter_context(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE))
            stack.callback(process.terminate)
            return process

        processes = [start("n1"), start("n2")]
        urls = [json.loads(b"".join(process.stdout.readline() for _ in range(3)))["url"] for process in processes]
        lines = (f"{url} {team.identity(f'n{at}')}" for at, url in enumerate([dead_endpoint, *urls]))
        (tmp_path / "nodes").write_text("\n".join(lines))
        assert run("owner", "member", "revoke", team.place, "bob", "--nodes", tmp_path / "nodes").code == 0
        shutil.rmtree(team.home("owner"))
        deadline = time.monotonic() + 120
        while run("n1", "member", "list", team.place, "--json").json["unfinished"] and time.monotonic() < deadline:
            time.sleep(0.2)
    assert team.handle("n1").log.view().tail[-1].signature.signer == NODES
    assert team["n1"].audit().verdict == "intact"
