"""What a granted auditor concludes, from honest endpoints and from lying ones."""

import base64
import hashlib
import shutil
import time

import pyblst
import pytest
from blake3 import blake3

import pdpstore
from pdpstore.audit.batch import run_together
from pdpstore.audit.options import AuditOptions
from pdpstore.errors import Denied, NoVault, StoreWarning, Unavailable
from pdpstore.home.home import Home
from pdpstore.protocol import sampled_blocks
from pdpstore.prover.prover import Prover
from pdpstore.records.entries import etag_mark
from pdpstore.remote.envelopes import ReplyKey
from pdpstore.scheme import curve, verify, verify_batch
from pdpstore.scheme.curve import G, Invalid
from pdpstore.verifier import expected_head
from tests.harness.endpoints import OBJECTS, Brazen, checkpoint, make_vault, serving, tapped
from tests.harness.support import BLOCK, data, findings, flip, handle_of, host, restore, snapshot, statuses


def rewind(place, saved):
    """The host restores an old state, and a writer who has lost its pin carries on from there."""
    restore(place, saved)
    Home().forget(host(place).address)
    return pdpstore.open(place)


def batch_reports(audits):
    assert not run_together(audits)
    return [audit.report for audit in audits]


def test_damage_is_named_just_after_a_good_audit(place, visitor):
    make_vault(place)
    grant = visitor.granted(place)
    with serving(place) as url:
        report = visitor.audit(grant, url)
        assert (report.vault, report.verdict, report.blocks_checked) == (host(place).place, "intact", 10)
        assert report.bytes_received < BLOCK
        flip(place, "a", BLOCK + 1)
        host(place).delete("small")
        expected = [("a", "corrupt", [(BLOCK, 2 * BLOCK)]), ("small", "missing", [(0, 100)])]
        assert findings(visitor.audit(grant, url)) == expected


def test_serving_writes_nothing_to_the_store(folder, visitor, grant, url):
    flip(folder, "a")
    before = snapshot(folder)
    assert visitor.audit(grant, url).verdict == "damaged"
    assert snapshot(folder) == before


def test_each_request_of_an_audit_may_go_to_another_copy(folder, visitor, grant, url):
    flip(folder, "a")
    with serving(folder) as second:
        audit, other = visitor.audits([grant], [url, second])
        copies = [audit.auditor.channel, other.auditor.channel]

        class Balancer:
            remote = True

            def exchange(self, route, request):
                copies.reverse()
                return copies[0].exchange(route, request)

        audit.auditor.channel = Balancer()
        assert findings(audit.run()) == [("a", "corrupt", [(0, BLOCK)])]


def private_values(place):
    """Each way in which content, or something that could confirm a guess at it, is kept or commonly written."""
    handle = handle_of(place)
    values = []
    for key, tracked in handle.log.view().items():
        content = OBJECTS[key.decode()]
        etag = host(place).stat(key.decode()).etag
        blocks = [content[at : at + BLOCK] for at in range(0, len(content), BLOCK)]
        values += [content[at : at + 8] for at in range(0, len(content) - 8, 30)]
        values += [h(part).digest() for h in (hashlib.md5, hashlib.sha256, blake3) for part in (content, *blocks)]
        values += [etag.encode(), etag_mark(etag), tracked.entry.salt]
        for extent in handle.record_files.extents(tracked.entry):
            table = handle.record_files.table(extent)
            values += [extent.salt, extent.table[:32], extent.table[32:]]
            values += [value for row in range(len(table)) for value in (table.tag(row), table.digest(row))]
    return {form for value in values for form in (value[:12], value[:8].hex().encode(), base64.b64encode(value[:12]))}


@pytest.mark.parametrize("place", ["folder", pytest.param("s3", marks=pytest.mark.slow)], indirect=True)
def test_a_hundred_audits_show_no_content_tag_etag_or_digest(place, visitor, monkeypatch):
    """Both what crosses the wire and what the auditor finds in it once it has opened the seal."""
    received = []
    opened = []
    unseal = ReplyKey.open
    monkeypatch.setattr(ReplyKey, "open", lambda key, reply: opened.append(unseal(key, reply)) or opened[-1])
    make_vault(place, {"a": OBJECTS["a"], "small": OBJECTS["small"]})
    checkpoint(place)
    pdpstore.open(place).put("dir/b", OBJECTS["dir/b"])
    private = private_values(place)
    grant = visitor.granted(place)
    with serving(place) as url, tapped(url, received) as tap:
        for number in range(100):
            if number == 95:
                flip(place, "a", *range(0, 6 * BLOCK, BLOCK))
                host(place).delete("small")
            options = AuditOptions(blocks=1 + number % 2, sweep=False) if 5 < number < 95 else AuditOptions()
            assert visitor.audit(grant, tap, options).verdict == ("intact" if number < 95 else "damaged")
    everything = b"".join(received + opened)
    assert len(received) == len(opened) > 200
    assert b"dir/b" in everything
    assert [value for value in private if value in everything] == []
    records = b"".join(content for content, _ in snapshot(place).values())
    assert sum(value in records for value in private) > 100, "the search finds them where they are"


def test_a_prover_that_kept_only_tags_and_digests_fails_on_every_block(folder, visitor, grant):
    for key in OBJECTS:
        host(folder).delete(key)
    with serving(folder, prover=lambda handle, _: Brazen(handle)) as url:
        report = visitor.audit(grant, url, AuditOptions(sweep=False))
    assert findings(report) == [(key, "corrupt", [(0, len(content))]) for key, content in OBJECTS.items()]


def test_the_block_that_a_prover_lies_about_is_named(folder, visitor, grant):
    flip(folder, "a", 2 * BLOCK)
    with serving(folder, prover=lambda handle, _: Brazen(handle)) as url:
        assert findings(visitor.audit(grant, url, AuditOptions(sweep=False))) == [
            ("a", "corrupt", [(2 * BLOCK, 3 * BLOCK)])
        ]


def test_a_rollback_is_caught_by_the_grant_and_then_by_the_pin(folder, visitor, url):
    first = snapshot(folder)
    pdpstore.open(folder).put("later", b"1")
    grant = visitor.granted(folder)
    second = snapshot(folder)
    pdpstore.open(folder).put("latest", b"2")
    third = snapshot(folder)
    for state, expected in ((first, {"": "rolled-back"}), (third, {}), (second, {"": "rolled-back"})):
        restore(folder, state)
        assert statuses(visitor.audit(grant, url)) == expected


@pytest.mark.parametrize("past_a_checkpoint", [False, True])
def test_a_higher_head_that_does_not_descend_from_the_pin_is_refused(folder, visitor, grant, url, past_a_checkpoint):
    before = snapshot(folder)
    pdpstore.open(folder).put("seen", b"1")
    assert visitor.audit(grant, url).verdict == "intact"
    pinned = visitor.home.pins(handle_of(folder).vault)
    fork = rewind(folder, before)
    for number in range(3):
        fork.put(f"fork{number}", b"2")
    if past_a_checkpoint:
        checkpoint(folder)
    assert handle_of(folder).log.view().number > pinned[0].number
    assert statuses(visitor.audit(grant, url)) == {"": "rolled-back"}
    assert visitor.home.pins(handle_of(folder).vault) == pinned


@pytest.mark.parametrize("past_a_checkpoint", [False, True])
def test_an_expected_head_covers_what_the_auditor_never_saw(folder, visitor, grant, url, past_a_checkpoint):
    before = snapshot(folder)
    pdpstore.open(folder).put("announced", b"1")
    head = str(handle_of(folder).log.view().state.pin)
    pdpstore.open(folder).put("after", b"1")
    if past_a_checkpoint:
        checkpoint(folder)
    true = snapshot(folder)
    fork = rewind(folder, before)
    assert statuses(visitor.audit(grant, url, expect_head=head)) == {"": "rolled-back"}
    for number in range(4):
        fork.put(f"fork{number}", b"2")
    assert statuses(visitor.audit(grant, url, expect_head=head)) == {"": "rolled-back"}
    restore(folder, true)
    assert visitor.audit(grant, url, expect_head=head).verdict == "intact"


@pytest.mark.parametrize(("shift", "verdict"), [(0, "intact"), (4000, "inconclusive"), (-4000, "inconclusive")])
def test_a_head_of_the_wrong_age_is_doubt(visitor, grant, url, monkeypatch, shift, verdict):
    monkeypatch.setattr(expected_head, "time", type("Clock", (), {"time": lambda: time.time() + shift}))
    assert visitor.audit(grant, url, max_age=3600).verdict == verdict


@pytest.mark.parametrize("prefix", [".pdpstore/", ".pdpstore/log/"])
def test_lost_records_reach_the_auditor_as_damage(place, visitor, prefix):
    make_vault(place)
    grant = visitor.granted(place)
    saved = snapshot(place)
    with serving(place) as url:
        assert visitor.audit(grant, url).verdict == "intact"
        for info in list(host(place).list(prefix)):
            host(place).delete(info.key)
        assert statuses(visitor.audit(grant, url)) == {"": "records-damaged"}
        restore(place, saved)
        assert visitor.audit(grant, url).verdict == "intact"


def test_a_deleted_bucket_reaches_the_auditor_as_damage(s3, bucket, visitor):
    place = f"s3://{bucket}"
    make_vault(place, {"a": b"1"})
    grant = visitor.granted(place)
    with serving(place) as url:
        for key in snapshot(place):
            host(place).delete(key)
        s3.delete_bucket(Bucket=bucket)
        assert statuses(visitor.audit(grant, url)) == {"": "records-damaged"}


def test_lost_records_are_still_damage_after_a_restart(folder, visitor, grant, url, tmp_path):
    shutil.rmtree(folder)
    with pytest.warns(StoreWarning, match="is still served"), serving(folder) as restarted:
        assert statuses(visitor.audit(grant, restarted)) == {"": "records-damaged"}
    with pytest.raises(NoVault):
        serving(tmp_path / "mistyped")


@pytest.mark.parametrize("failure", [Denied, Unavailable])
def test_a_failing_store_is_doubt_and_its_words_stay_with_the_endpoint(folder, visitor, grant, failure, caplog):
    def prover(handle, request):
        raise failure("account 1234")

    with serving(folder, prover=prover) as url:
        report = visitor.audit(grant, url)
    assert (report.verdict, statuses(report)) == ("inconclusive", {"": failure.status})
    assert "account 1234" not in report.findings[0].advice
    assert "account 1234" in caplog.text


def test_a_vault_that_is_not_served_or_not_reached_is_never_intact(visitor, grant, dead_endpoint):
    with serving() as url:
        for address, status in ((url, "denied"), (dead_endpoint, "unreachable"), (url + "/elsewhere", "unreachable")):
            report = visitor.audit(grant, address)
            assert (report.verdict, statuses(report)) == ("inconclusive", {"": status})


def test_a_batch_over_several_provers_names_each_bad_vault(tmp_path, visitor, dead_endpoint):
    places = [str(tmp_path / f"vault{number}") for number in range(7)]
    for number, place in enumerate(places):
        make_vault(place, {"a": data(2 * BLOCK, number)})
    for number in (1, 4):
        flip(places[number], "a", BLOCK)
    with serving(*places[:3]) as one, serving(*places[3:]) as two:
        urls = [one] * 3 + [two] * 3 + [dead_endpoint]
        files = [visitor.granted(place, prover=url) for place, url in zip(places, urls, strict=True)]
        reports = batch_reports(visitor.audits(files, []))
    bad = {"a": "corrupt"}
    assert [report.vault for report in reports] == places
    assert [statuses(report) for report in reports] == [{}, bad, {}, {}, bad, {}, {"": "unreachable"}]
    assert [report.blocks_checked for report in reports] == [2] * 6 + [0]


def test_good_proofs_in_a_batch_share_one_check(folder, visitor, grant, url, monkeypatch):
    audits = visitor.audits([grant] * 5, [url], AuditOptions(sweep=False))
    checked = []
    final = pyblst.final_verify
    for audit in audits:
        audit.begin()
        audit.begin = lambda: None
    monkeypatch.setattr(pyblst, "final_verify", lambda *sides: checked.append(sides) or final(*sides))
    assert {report.verdict for report in batch_reports(audits)} == {"intact"}
    assert len(checked) == 1


class Skewed(Prover):
    """Adds a point to its first tag, so that the proof is off by a known factor, and sends it unchecked."""

    def __init__(self, handle, sign):
        super().__init__(handle)
        self.sign = sign

    def _try_proof(self, prepared, targets):
        statement = sampled_blocks.statement_for(prepared.view.state, prepared.challenge, (), targets)
        first = targets[0].position
        tags = prepared.block_reader.tags
        shift = curve.mul(G, self.sign * pow(statement.nu[first], -1, curve.ORDER) % curve.ORDER)
        tags[first] = curve.encode(curve.Reader(tags[first], "a tag", g1=1).g1[0] + shift)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(curve, "require_cancelling", lambda *_: None)
            return super()._try_proof(prepared, targets)


def test_two_bad_proofs_made_to_cancel_are_both_caught(tmp_path, visitor, monkeypatch):
    place = str(tmp_path / "vault")
    signs = [1, -1]
    make_vault(place, {"a": data(BLOCK)})
    with serving(place, prover=lambda h, r: Skewed(h, signs.pop() if r.call.route == "challenge" else 0)) as url:
        audits = visitor.audits([visitor.granted(place)] * 2, [url], AuditOptions(sweep=False))
        for audit in audits:
            audit.begin()
            audit.begin = lambda: None
        equations = [audit.auditor.claimed[0].equation for audit in audits]
        with monkeypatch.context() as unweighted:
            unweighted.setattr(verify_batch, "random_weight", lambda: 1)
            assert verify_batch.find_bad(equations) == []
        with pytest.raises(Invalid):
            verify.check(equations[0])
        assert [statuses(report) for report in batch_reports(audits)] == [{"a": "corrupt"}] * 2
