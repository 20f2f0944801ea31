"""The endpoints of a spread vault's sites: whom they answer, and what each can learn of the others."""

import contextlib
from typing import NamedTuple

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import Denied, Unavailable
from pdpstore.log.signers import owner_secret
from pdpstore.protocol.messages import WHOLE, Challenge, Response
from pdpstore.protocol.sweeps import SweepRequest
from pdpstore.records.codec import from_file, to_file
from pdpstore.remote.envelopes import FORWARDING_HEADER, HEADER, Credentials, Forwarding, ReplyKey, SignedRequest
from pdpstore.server import site_routes
from pdpstore.server.site_routes import RemoteSite
from pdpstore.sites.joint_proof import Agreed
from pdpstore.sites.organizer import Organizer
from pdpstore.util.http_client import Peer
from tests.harness.endpoints import Visitor, envelope_of, serving
from tests.harness.support import BLOCK, data, handle_of


class Spread(NamedTuple):
    place: str
    urls: list[str]
    challenge: Challenge

    def site_key(self):
        return Organizer(handle_of(self.place), [], False).site_key()

    def join(self, credentials):
        """At the second site, as the first would."""
        body = to_file(self.challenge)
        request = SignedRequest(envelope_of(credentials, "challenge", body), body)
        return RemoteSite(Peer(self.urls[1]), request, self.site_key).join(self.challenge)


@pytest.fixture
def spread(tmp_path):
    first = str(tmp_path / "first")
    second = str(tmp_path / "second")
    pdpstore.init(first, block_size=BLOCK, sites=[second], spread="2+0").put("a", data(4 * BLOCK))
    state = handle_of(first).log.view().state
    challenge = Challenge(state.vault, state.pin.number, state.pin.hash, WHOLE, bytes(32), 4)
    with serving(second) as peer, serving(first, peers=[peer]) as organizer:
        yield Spread(first, [organizer, peer], challenge)


def test_a_third_party_gets_one_proof_through_the_organizer(spread, visitor):
    report = visitor.audit(visitor.granted(spread.place), spread.urls[0])
    assert (report.verdict, report.blocks_checked, report.proof_bytes, report.swept) == ("intact", 4, 320, True)


@pytest.mark.parametrize(("path", "route"), [("join", "challenge"), ("sweep", "sweep")])
def test_only_a_site_can_play_the_organizer(spread, visitor, http, path, route):
    """An auditor that could would time each site on single blocks, and see which of them declares what."""
    body = to_file(spread.challenge if path == "join" else SweepRequest(spread.challenge.vault, WHOLE))
    credentials = visitor.credentials(visitor.granted(spread.place))
    key = ReplyKey().public
    envelope, other = (envelope_of(credentials, route, body) for _ in range(2))
    good = Forwarding.signed(spread.site_key(), envelope.call, key)

    def code(forwarding):
        headers = {HEADER: envelope.to_header()} | ({FORWARDING_HEADER: forwarding.to_header()} if forwarding else {})
        return http.post(f"{spread.urls[1]}/v1/site/{path}", content=body, headers=headers).status_code

    own = Forwarding.signed(visitor.key, envelope.call, key)
    forged = [
        None,
        own,
        structs.replace(own, site=good.site),
        structs.replace(good, reply_key=ReplyKey().public),
        Forwarding.signed(spread.site_key(), other.call, key),
    ]
    assert [*map(code, forged), code(good)] == [403] * len(forged) + [200]


def test_a_site_that_replays_the_owners_challenge_does_not_learn_anothers_blocks(spread, http):
    body = to_file(structs.replace(spread.challenge, alone=True))
    key = ReplyKey()
    owner = Credentials(owner_secret(handle_of(spread.place).key).signing_key())
    headers = {HEADER: owner.sign("challenge", body, key.public).to_header()}
    replayed = http.post(f"{spread.urls[1]}/v1/challenge", content=body, headers=headers).content
    assert [status for _, status in from_file(key.open(replayed), Response, "").declared] == ["elsewhere"] * 2
    assert b"elsewhere" not in replayed


def test_a_third_party_may_not_ask_one_site_alone(spread, visitor):
    (audit,) = visitor.audits([visitor.granted(spread.place)], spread.urls[1:])
    with pytest.raises(Denied):
        audit.auditor.channel.exchange("challenge", to_file(structs.replace(spread.challenge, alone=True)))


def test_a_sites_nonces_answer_one_challenge_only(spread, visitor):
    part = spread.join(visitor.credentials(visitor.granted(spread.place)))
    agreed = Agreed((bytes(32), part.joined.nonce), ())
    first = part.first(agreed)
    with pytest.raises(Unavailable, match="once each"):
        part.first(agreed)
    second = part.second(first)
    with pytest.raises(Unavailable, match="once each"):
        part.second(first)
    part.third(second)
    with pytest.raises(Denied, match="no such proof"):
        part.third((second[0][:48] + second[0][144:] * 2,))


def test_abandoned_proofs_shut_nobody_out(spread, visitor, tmp_path, monkeypatch):
    monkeypatch.setattr(site_routes, "MAX_OPEN_PROOFS", 3)
    modest, greedy = (one.credentials(one.granted(spread.place)) for one in (visitor, Visitor(tmp_path / "greedy")))
    parts = [spread.join(credentials) for credentials in (modest, *[greedy] * 4)]
    alive = []
    for number, part in enumerate(parts):
        with contextlib.suppress(Denied):
            part.first(Agreed((bytes(32), part.joined.nonce), ()))
            alive.append(number)
    assert alive == [0, 3, 4]
    assert visitor.audit(visitor.granted(spread.place), spread.urls[0]).verdict == "intact"
