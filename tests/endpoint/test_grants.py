"""Who is let in: forged, expired, withdrawn, borrowed and replayed grants and requests."""

import time

import pytest
from msgspec import structs

from pdpstore.audit.messages import WHOLE, SweepRequest
from pdpstore.audit.prover import Prover
from pdpstore.audit.third_party import grants, remote
from pdpstore.audit.third_party.envelopes import FRESH_SECONDS, HEADER, Credentials, Envelope
from pdpstore.audit.third_party.grants import Grant
from pdpstore.errors import Denied, NoKey, UsageError
from pdpstore.records.codec import encode, to_file
from pdpstore.server.limits import MAX_FORWARDINGS, Limiter, Limits
from tests.endpoint.world import Visitor, make_vault, open_request, sealed, serving
from tests.support import handle_of, host, restore, snapshot, statuses


def resigned(key, envelope, **changes):
    call = structs.replace(envelope.call, **changes)
    return {HEADER: Envelope(call, key.sign(call.message())).to_header()}


def refusable(place, visitor, thief):
    """Headers and bodies, by what is wrong with them."""
    body, owner = open_request(place), handle_of(place).key.owner
    good = visitor.credentials(visitor.granted(place))
    grant, envelope = good.grant, good.seal("open", body)
    expired = visitor.credentials(visitor.granted(place, -1))
    stolen_terms = structs.replace(grant.terms, auditor=thief.key.public)
    own_terms = structs.replace(stolen_terms, owner=thief.key.public)
    own = Grant(own_terms, thief.key.sign(grants._message(own_terms)))
    prolonged = Grant(grant.terms, expired.grant.signature)
    return body, {
        "no envelope": {},
        "garbage": {HEADER: "AAAA"},
        "no grant": resigned(visitor.key, envelope, grant=None),
        "poses as the owner": resigned(thief.key, envelope, grant=None, auditor=owner),
        "poses as the auditor": resigned(thief.key, envelope),
        "borrowed": sealed(Credentials(thief.key, grant), body),
        "renamed": sealed(Credentials(thief.key, Grant(stolen_terms, grant.signature)), body),
        "made for anyone": sealed(
            Credentials(thief.key, Grant(structs.replace(grant.terms, auditor=None), grant.signature)), body
        ),
        "self-signed": sealed(
            Credentials(thief.key, Grant(stolen_terms, thief.key.sign(grants._message(stolen_terms)))), body
        ),
        "another vault's grant": resigned(thief.key, envelope, grant=own, auditor=thief.key.public),
        "expired": sealed(expired, body),
        "prolonged": sealed(Credentials(visitor.key, prolonged), body),
        "stale": resigned(visitor.key, envelope, time=int(time.time()) - FRESH_SECONDS - 5),
        "early": resigned(visitor.key, envelope, time=int(time.time()) + FRESH_SECONDS + 60),
        "for another route": sealed(good, body, "sweep"),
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
    body, credentials = open_request(folder), visitor.credentials(grant)
    headers = sealed(credentials, body)
    first, second = (http.post(f"{url}/v1/open", content=body, headers=headers) for _ in range(2))
    assert (first.status_code, second.status_code) == (200, 403)
    assert "answered before" in second.json()["error"]
    swapped = http.post(f"{url}/v1/open", content=body, headers=sealed(credentials, body + b"\0"))
    assert (swapped.status_code, swapped.json()["error"]) == (403, "the body is not the one that was signed")


def test_a_withdrawal_counts_at_once_and_spares_other_and_later_grants(folder, visitor, grant, url, tmp_path):
    other = Visitor(tmp_path / "other")
    others = other.granted(folder)
    assert visitor.audit(grant, url).verdict == "intact"
    grants.withdraw(handle_of(folder), visitor.key.public)
    report = visitor.audit(grant, url)
    assert (report.verdict, statuses(report)) == ("inconclusive", {"": "denied"})
    assert other.audit(others, url).verdict == "intact"
    later = visitor.granted(folder)
    assert visitor.audit(later, url).verdict == "intact"
    assert visitor.audit(grant, url).verdict == "inconclusive"
    grants.withdraw(handle_of(folder), visitor.key.public)
    assert statuses(visitor.audit(later, url)) == {"": "denied"}


def test_a_withdrawn_grant_learns_nothing_of_the_vault_or_its_damage(folder, visitor, grant, url, http):
    grants.withdraw(handle_of(folder), visitor.key.public)
    body, credentials = open_request(folder), visitor.credentials(grant)

    def ask(at):
        reply = http.post(f"{at}/v1/open", content=body, headers=sealed(credentials, body))
        return reply.status_code, reply.content

    with serving() as empty:
        assert ask(url) == ask(empty)
        for info in list(host(folder).list(".pdpstore/")):
            host(folder).delete(info.key)
        assert ask(url) == ask(empty)


def test_an_open_vault_takes_any_identity_until_it_is_closed(folder, visitor, url):
    public = visitor.keep(grants.issue(handle_of(folder), None, 3600))
    assert visitor.audit(public, url).verdict == "intact"
    grants.withdraw(handle_of(folder), None)
    assert statuses(visitor.audit(public, url)) == {"": "denied"}
    assert visitor.audit(visitor.keep(grants.issue(handle_of(folder), None, 3600)), url).verdict == "intact"


def test_a_rollback_to_before_the_vault_was_opened_is_no_mere_refusal(folder, visitor, url):
    before = snapshot(folder)
    public = visitor.keep(grants.issue(handle_of(folder), None, 3600))
    restore(folder, before)
    assert statuses(visitor.audit(public, url)) == {"": "rolled-back"}


def test_the_owner_needs_no_grant_and_the_prover_knows_who_asks(folder, visitor, grant):
    askers = set()

    def prover(handle, request):
        assert handle.key.secret is None
        askers.add(request.call.by_owner)
        return Prover(handle)

    with serving(handle_of(folder), prover=prover) as url:
        assert visitor.audit_of(remote.owner_subject(handle_of(folder), url)).run().verdict == "intact"
        assert askers == {True}
        askers.clear()
        assert visitor.audit(grant, url).verdict == "intact"
        assert askers == {False}


def test_a_captured_request_cannot_be_replayed_as_if_another_site_had_passed_it_on(folder, visitor, grant, url, http):
    body = to_file(SweepRequest(handle_of(folder).vault, WHOLE))
    headers = sealed(visitor.credentials(grant), body, "sweep")
    codes = [
        http.post(url + path, content=body, headers=headers).status_code for path in ("/v1/sweep", "/v1/site/sweep")
    ]
    assert codes == [200, 403]


def test_a_forwarded_request_is_taken_only_so_often(visitor, grant):
    limiter, call = Limiter(Limits()), visitor.credentials(grant).seal("sweep", b"").call
    for _ in range(MAX_FORWARDINGS):
        limiter.enter(call, call.time, forwarded=True)
    with pytest.raises(Denied, match="answered before"):
        limiter.enter(call, call.time, forwarded=True)


def test_the_auditor_refuses_grants_that_cannot_work_before_it_asks(folder, visitor, grant, tmp_path):
    address, loaded = ["http://127.0.0.1:1"], Grant.load(grant)
    forged = visitor.keep(Grant(structs.replace(loaded.terms, name="another"), loaded.signature))
    with pytest.raises(UsageError, match="not signed by the owner"):
        remote.subjects([forged], address, visitor.home)
    with pytest.raises(UsageError, match="another identity"):
        remote.subjects([grant], address, Visitor(tmp_path / "thief").home)
    with pytest.raises(UsageError, match="names no prover"):
        remote.subjects([grant], [], visitor.home)
    with pytest.raises(UsageError, match="do not fit"):
        remote.subjects([grant] * 3, address * 2, visitor.home)
    make_vault(tmp_path / "second", {})
    with pytest.raises(UsageError, match="one vault"):
        remote.subjects([grant, visitor.granted(tmp_path / "second")], address, visitor.home, expect_head="0:")


def test_only_the_owner_grants_and_withdraws(folder, visitor):
    for act in (lambda h, who: grants.issue(h, who, 60), grants.withdraw):
        for who in (visitor.key.public, None):
            with pytest.raises(NoKey):
                act(handle_of(folder).as_prover(), who)


def test_a_grant_under_another_name_tells_nothing_of_the_place(folder, visitor):
    made = encode(Grant.load(visitor.granted(folder, name="archive")))
    assert folder.encode() not in made
    assert handle_of(folder).key.secret.seed not in made


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_grant_survives_editors_and_mail(grant, encoding):
    text, clean = grant.read_text(), Grant.load(grant)
    grant.write_bytes("".join(text[at : at + 60] + " \r\n" for at in range(0, len(text), 60)).encode(encoding))
    assert Grant.load(grant) == clean
