"""Who is let in: forged, expired, withdrawn, borrowed and replayed grants and requests."""

import time

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import Denied, NoKey, Unavailable, UsageError
from pdpstore.operations.audit_targets import owner_subject
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import encode
from pdpstore.remote import client, granting, grants
from pdpstore.remote.client import read_grant
from pdpstore.remote.envelopes import FRESH_SECONDS, HEADER, Credentials, Envelope, ReplyKey
from pdpstore.remote.grants import Grant
from pdpstore.server.limits import MAX_FORWARDINGS, Limiter, Limits
from tests.harness.endpoints import Visitor, envelope_of, make_vault, open_request, serving, signed
from tests.harness.support import BLOCK, handle_of, host, restore, snapshot, statuses


def resigned(key, envelope, **changes):
    call = structs.replace(envelope.call, **changes)
    return {HEADER: Envelope(call, key.sign(call.message())).to_header()}


def refusable(place, visitor, thief):
    """Headers and bodies, by what is wrong with them."""
    body = open_request(place)
    owner = handle_of(place).key.owner
    good = visitor.credentials(visitor.granted(place))
    grant = good.grant
    envelope = envelope_of(good, "open", body)
    expired = visitor.credentials(visitor.granted(place, -1))
    stolen_terms = structs.replace(grant.terms, auditor=thief.key.public)
    own_terms = structs.replace(stolen_terms, owner=thief.key.public)
    own = Grant(own_terms, thief.key.sign(grants.grant_message(own_terms)))
    prolonged = Grant(grant.terms, expired.grant.signature)
    return body, {
        "no envelope": {},
        "garbage": {HEADER: "AAAA"},
        "no grant": resigned(visitor.key, envelope, grant=None),
        "poses as the owner": resigned(thief.key, envelope, grant=None, auditor=owner),
        "poses as the auditor": resigned(thief.key, envelope),
        "borrowed": signed(Credentials(thief.key, grant), body),
        "renamed": signed(Credentials(thief.key, Grant(stolen_terms, grant.signature)), body),
        "made for anyone": signed(
            Credentials(thief.key, Grant(structs.replace(grant.terms, auditor=None), grant.signature)), body
        ),
        "self-signed": signed(
            Credentials(thief.key, Grant(stolen_terms, thief.key.sign(grants.grant_message(stolen_terms)))), body
        ),
        "another vault's grant": resigned(thief.key, envelope, grant=own, auditor=thief.key.public),
        "expired": signed(expired, body),
        "prolonged": signed(Credentials(visitor.key, prolonged), body),
        "stale": resigned(visitor.key, envelope, time=int(time.time()) - FRESH_SECONDS - 5),
        "early": resigned(visitor.key, envelope, time=int(time.time()) + FRESH_SECONDS + 60),
        "for another route": signed(good, body, "sweep"),
    }


def test_a_bad_request_gets_the_same_refusal_whether_or_not_the_vault_is_served(folder, visitor, url, http, tmp_path):
    body, cases = refusable(folder, visitor, Visitor(tmp_path / "thief"))
    with serving() as empty:
        for case, headers in cases.items():
            here, there = (http.post(f"{at}/v1/open", content=body, headers=headers) for at in (url, empty))
            assert (here.status_code, here.json()["status"]) == (403, "denied"), case
            digits = dict.fromkeys(b"0123456789")  # a count of seconds may tick over
            assert here.text.translate(digits) == there.text.translate(digits), case


def test_a_request_is_answered_once_and_only_with_its_own_body(folder, visitor, grant, url, http):
    body = open_request(folder)
    credentials = visitor.credentials(grant)
    headers = signed(credentials, body)
    first, second = (http.post(f"{url}/v1/open", content=body, headers=headers) for _ in range(2))
    assert (first.status_code, second.status_code) == (200, 403)
    assert "answered before" in second.json()["error"]
    swapped = http.post(f"{url}/v1/open", content=body, headers=signed(credentials, body + b"\0"))
    assert (swapped.status_code, swapped.json()["error"]) == (403, "the body is not the one that was signed")


def test_a_request_replayed_to_another_copy_gives_a_reply_that_only_its_signer_can_read(
    folder, visitor, grant, url, http
):
    body = open_request(folder)
    key = ReplyKey()
    thiefs = ReplyKey()
    envelope = visitor.credentials(grant).sign("open", body, key.public)
    redirected = structs.replace(envelope, call=structs.replace(envelope.call, reply_key=thiefs.public))

    def ask(at, sent):
        return http.post(f"{at}/v1/open", content=body, headers={HEADER: sent.to_header()})

    assert ask(url, envelope).status_code == 200
    with serving(folder) as copy:
        assert ask(copy, redirected).status_code == 403
        replayed = ask(copy, envelope).content
    assert b"dir/b" in key.open(replayed)
    assert b"dir/b" not in replayed
    with pytest.raises(Unavailable):
        thiefs.open(replayed)


def test_a_reply_key_that_would_hide_nothing_is_refused(folder, visitor, grant, url, http):
    body = open_request(folder)
    headers = {HEADER: visitor.credentials(grant).sign("open", body, bytes(32)).to_header()}
    reply = http.post(f"{url}/v1/open", content=body, headers=headers)
    assert (reply.status_code, reply.json()["error"]) == (400, "the request's reply key is unusable")


def test_a_withdrawal_counts_at_once_and_spares_other_and_later_grants(folder, visitor, grant, url, tmp_path):
    other = Visitor(tmp_path / "other")
    others = other.granted(folder)
    assert visitor.audit(grant, url).verdict == "intact"
    granting.withdraw(handle_of(folder), visitor.key.public)
    report = visitor.audit(grant, url)
    assert (report.verdict, statuses(report)) == ("inconclusive", {"": "denied"})
    assert other.audit(others, url).verdict == "intact"
    later = visitor.granted(folder)
    assert visitor.audit(later, url).verdict == "intact"
    assert visitor.audit(grant, url).verdict == "inconclusive"
    granting.withdraw(handle_of(folder), visitor.key.public)
    assert statuses(visitor.audit(later, url)) == {"": "denied"}


def test_a_withdrawal_after_an_accepted_rollback_voids_grants_from_the_lost_history(folder, visitor, url):
    before = snapshot(folder)
    granting.withdraw(handle_of(folder), visitor.key.public)
    pdpstore.open(folder).put("lost", b"1")
    grant = visitor.granted(folder)
    restore(folder, before)
    with pytest.warns(pdpstore.StoreWarning):
        pdpstore.open(folder).accept()
    view = granting.withdraw(handle_of(folder), visitor.key.public)
    assert view.number <= read_grant(grant).terms.head.number
    assert statuses(visitor.audit(grant, url)) == {"": "denied"}


@pytest.mark.parametrize("named", [True, False])
def test_a_withdrawn_grant_learns_nothing_of_the_vault_or_its_damage(folder, visitor, url, http, named):
    who = visitor.key.public if named else None
    body = open_request(folder)
    credentials = Credentials(visitor.key, granting.issue(handle_of(folder), who, 3600))
    granting.withdraw(handle_of(folder), who)
    once = signed(credentials, body)

    def probe(at):
        requests = [signed(credentials, b"another body"), once, once, signed(credentials, body)]
        replies = [http.post(f"{at}/v1/open", content=body, headers=headers) for headers in requests]
        return [(reply.status_code, reply.content) for reply in replies]

    with serving() as empty:
        assert probe(url) == probe(empty)
        for info in list(host(folder).list(".pdpstore/")):
            host(folder).delete(info.key)
        assert probe(url) == probe(empty)


def test_an_open_vault_takes_any_identity_until_it_is_closed(folder, visitor, url):
    public = visitor.keep(granting.issue(handle_of(folder), None, 3600))
    assert visitor.audit(public, url).verdict == "intact"
    granting.withdraw(handle_of(folder), None)
    assert statuses(visitor.audit(public, url)) == {"": "denied"}
    assert visitor.audit(visitor.keep(granting.issue(handle_of(folder), None, 3600)), url).verdict == "intact"
    assert statuses(visitor.audit(public, url)) == {"": "denied"}


def test_a_rollback_to_before_the_vault_was_opened_is_no_mere_refusal(folder, visitor, url):
    before = snapshot(folder)
    public = visitor.keep(granting.issue(handle_of(folder), None, 3600))
    restore(folder, before)
    assert statuses(visitor.audit(public, url)) == {"": "rolled-back"}


def test_a_mirror_that_is_owed_the_opening_raises_no_alarm(tmp_path, visitor):
    leader = str(tmp_path / "leader")
    follower = str(tmp_path / "follower")
    pdpstore.init(leader, block_size=BLOCK, sites=[follower])
    before = snapshot(follower)
    public = visitor.keep(granting.issue(handle_of(leader), None, 3600))
    restore(follower, before)
    with serving(follower) as url:
        assert statuses(visitor.audit(public, url)) == {"": "contested"}


def test_the_owner_needs_no_grant_and_the_prover_knows_who_asks(folder, visitor, grant):
    askers = set()

    def prover(handle, request):
        assert handle.key.secret is None
        askers.add(request.call.by_owner)
        return Prover(handle)

    with serving(handle_of(folder), prover=prover) as url:
        assert visitor.audit_of(owner_subject(handle_of(folder), url)).run().verdict == "intact"
        assert askers == {True}
        askers.clear()
        assert visitor.audit(grant, url).verdict == "intact"
        assert askers == {False}


def test_a_forwarded_request_is_taken_only_so_often(visitor, grant):
    limiter = Limiter(Limits())
    call = envelope_of(visitor.credentials(grant), "sweep", b"").call
    for _ in range(MAX_FORWARDINGS):
        limiter.enter(call, call.time, forwarded=True)
    with pytest.raises(Denied, match="answered before"):
        limiter.enter(call, call.time, forwarded=True)


def test_the_auditor_refuses_grants_that_cannot_work_before_it_asks(folder, visitor, grant, tmp_path):
    address = ["http://127.0.0.1:1"]
    loaded = read_grant(grant)
    forged = visitor.keep(Grant(structs.replace(loaded.terms, name="another"), loaded.signature))
    with pytest.raises(UsageError, match="not signed by the owner"):
        client.subjects([forged], address, visitor.home)
    with pytest.raises(UsageError, match="another identity"):
        client.subjects([grant], address, Visitor(tmp_path / "thief").home)
    with pytest.raises(UsageError, match="names no prover"):
        client.subjects([grant], [], visitor.home)
    with pytest.raises(UsageError, match="do not fit"):
        client.subjects([grant] * 3, address * 2, visitor.home)
    make_vault(tmp_path / "second", {})
    with pytest.raises(UsageError, match="one vault"):
        client.subjects([grant, visitor.granted(tmp_path / "second")], address, visitor.home, expect_head="0:")


def test_only_the_owner_grants_and_withdraws(folder, visitor):
    for act in (lambda h, who: granting.issue(h, who, 60), granting.withdraw):
        for who in (visitor.key.public, None):
            with pytest.raises(NoKey):
                act(handle_of(folder).as_prover(), who)
    with pytest.raises(NoKey, match="--grant"):
        owner_subject(handle_of(folder).as_prover(), "http://127.0.0.1:1")


def test_a_grant_under_another_name_tells_nothing_of_the_place(folder, visitor):
    made = encode(read_grant(visitor.granted(folder, name="archive")))
    assert folder.encode() not in made
    assert handle_of(folder).key.secret.seed not in made


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_grant_survives_editors_and_mail(grant, encoding):
    text = grant.read_text()
    clean = read_grant(grant)
    grant.write_bytes("".join(text[at : at + 60] + " \r\n" for at in range(0, len(text), 60)).encode(encoding))
    assert read_grant(grant) == clean
