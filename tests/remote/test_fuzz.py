"""Every parser, on mutations of real input: it may refuse with one of our errors, and may never be misled.

PDPSTORE_TEST_FUZZ_ROUNDS and PDPSTORE_TEST_FUZZ_SEED make a run longer or different.
"""

import base64
import contextlib
import os
import random
from pathlib import Path

import msgspec
import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.cli import typed_values
from pdpstore.errors import Error
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity, VaultKey
from pdpstore.records import armor
from pdpstore.records.codec import MAGIC, decode, encode
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins
from pdpstore.remote import granting, receipts
from pdpstore.remote.envelopes import Envelope, Forwarding, ReplyKey, SignedRequest, authenticate
from pdpstore.remote.grants import Grant
from pdpstore.remote.receipts import Receipt, Recorder
from pdpstore.server.site_routes import Round
from pdpstore.sites.joint_proof import Agreed, Joined, Part
from pdpstore.sites.leader import sites_of
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.site_prover import SiteProver
from pdpstore.store import ObjectInfo
from pdpstore.util.http_client import Peer
from pdpstore.util.text import decode_text
from pdpstore.vault.pending_writes import record_in
from pdpstore.verifier.expected_head import ExpectedHead
from tests.harness.audits import new_audit
from tests.harness.endpoints import checkpoint, envelope_of, make_vault
from tests.harness.support import BLOCK, data, flip, handle_of, host

ROUNDS = int(os.environ.get("PDPSTORE_TEST_FUZZ_ROUNDS", 60))
OBJECTS = {"a": data(2 * BLOCK + 1), "b": b"small", "c": b""}
EDGES = [
    None,
    True,
    -1,
    0,
    1,
    2,
    255,
    8192,
    2**31 - 1,
    2**37 - 1,
    2**62,
    2**64 - 1,
    0.5,
    "",
    "missing",
    b"",
    [],
    {},
    [[]],
]


@pytest.fixture
def rng(request, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    return random.Random(request.node.name + os.environ.get("PDPSTORE_TEST_FUZZ_SEED", ""))


@pytest.fixture
def folder(tmp_path):
    """With a catalogue, a tail after it, a table and a removal."""
    vault = make_vault(tmp_path / "vault", OBJECTS | {"gone": b"1"})
    checkpoint(vault.place)
    vault.put("b", OBJECTS["b"])
    vault.delete("gone")
    return vault.place


def scrambled(rng, raw):
    at = rng.randrange(len(raw) + 1)
    length = rng.choice([1, 1, 2, 8, 64])
    piece = rng.choice(
        [rng.randbytes(length), b"", b"\xff" * length, b"\x91" * 5000, b"\xdd\xff\xff\xff\xff", raw[:at]]
    )
    return raw[:at] if rng.random() < 0.1 else raw[:at] + piece + raw[at + rng.choice([0, length]) :]


def reshaped(rng, value):
    """One change somewhere inside, so that it stays MessagePack and gets past the decoder."""
    if isinstance(value, list) and value and rng.random() < 0.97:
        at = rng.randrange(len(value))
        roll = rng.random()
        middle = [reshaped(rng, value[at])] if roll < 0.85 else rng.choice([[], [value[at]] * 2, [rng.choice(value)]])
        return [*value[:at], *middle, *value[at + 1 :]]
    if isinstance(value, bytes) and value and rng.random() < 0.9:
        return mutated(rng, value)
    if isinstance(value, int) and rng.random() < 0.5:
        return min(2**64 - 1, value + rng.choice([-1, 1, 1000]))
    if isinstance(value, str) and rng.random() < 0.8:
        return garbled(rng, value)
    return rng.choice(EDGES)


def mutated(rng, raw):
    prefix = MAGIC if raw.startswith(MAGIC) else b""
    roll = rng.random()
    if roll < 0.8:
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError, TypeError, ValueError):
            return prefix + encode(reshaped(rng, msgspec.msgpack.decode(raw[len(prefix) :])))
    if roll < 0.9 and raw:
        at = rng.randrange(len(raw))
        return raw[:at] + bytes([raw[at] ^ 1 << rng.randrange(8)]) + raw[at + 1 :]
    return scrambled(rng, raw)


def garbled(rng, text):
    at = rng.randrange(len(text) + 1)
    piece = rng.choice(
        ["", "\0", "é", "٣", "²", "9" * 5000, "-", "=", ":", "[", "%", "\n", chr(rng.randrange(32, 127))]
    )
    return text[:at] + piece + text[at + rng.randrange(3) :]


def rearmored(rng, kind, value):
    """Mostly with a right checksum, as anyone can make one."""
    if rng.random() < 0.3:
        return garbled(rng, armor.to_text(kind, value))
    return armor.to_text(kind, msgspec.Raw(mutated(rng, encode(value)) or b"\xc0"))


def outcome(parse, *arguments):
    try:
        return parse(*arguments)
    except Error:
        return None


class Line:
    """A channel to an honest prover, on which the reply of one exchange may be changed."""

    remote = True

    def __init__(self, place, change=lambda number, reply: reply):
        self.prover = SiteProver(handle_of(place))
        self.change = change
        self.requests = []

    def exchange(self, route, request):
        self.requests.append((route, request))
        return self.change(len(self.requests), self.prover.exchange(route, request))

    def audit(self, options=None, pins=()):
        return new_audit("", self, self.prover.handle.key.owner, NoPins(), options or AuditOptions(), also_pinned=pins)


def test_no_altered_reply_hides_damage_or_crashes_the_auditor(folder, rng):
    flip(folder, "a", BLOCK)
    log = handle_of(folder).log
    seen = set()
    pins = [log.view_at(1).state.pin]
    for _ in range(ROUNDS):
        which = rng.randint(1, 4)
        line = Line(folder, lambda number, reply, which=which: mutated(rng, reply) if number == which else reply)
        seen.add(line.audit(pins=pins).run().verdict)
    assert seen == {"damaged", "inconclusive"}


def test_no_altered_request_crashes_the_prover(folder, rng):
    flip(folder, "a", BLOCK)
    line = Line(folder)
    state = handle_of(folder).log.view().state
    for options in (AuditOptions(), AuditOptions(blocks=2), AuditOptions(keys=["a", "b"]), AuditOptions(prefix="a")):
        audit = line.audit(options, [state.pin])
        audit.run()
    audit.auditor.challenge_picks(state, list(audit.auditor.challenge(2).values()))
    assert {route for route, _ in line.requests} == {"open", "challenge", "follow", "sweep"}
    tried = (rng.choice(line.requests) for _ in range(3 * ROUNDS))
    answered = {outcome(line.prover.exchange, route, mutated(rng, body)) is not None for route, body in tried}
    assert answered == {True, False}


class Crossed:
    """A site, with one of the seven messages of its first proof changed on the way there or back."""

    def __init__(self, handle, rng):
        self.handle = handle
        self.rng = rng
        self.to_spare = rng.randrange(7)

    def carried(self, message, kind):
        self.to_spare -= 1
        return decode(mutated(self.rng, encode(message)), kind, "it") if self.to_spare == -1 else message

    def parts(self, parts):
        return self.carried(Round(parts), Round).parts

    def join(self, challenge):
        self.part = Part(SiteProver(self.handle), challenge)
        self.joined = self.carried(self.part.joined, Joined)
        return self

    def first(self, agreed):
        return self.parts(self.part.first(self.carried(agreed, Agreed)))

    def second(self, totals):
        return self.parts(self.part.second(self.parts(totals)))

    def third(self, totals):
        return self.parts(self.part.third(self.parts(totals)))


def test_no_altered_message_between_sites_crashes_them_or_lets_a_false_proof_out(tmp_path, rng):
    pdpstore.init(tmp_path / "a", block_size=BLOCK, sites=[tmp_path / "b"], spread="2+0").put("a", bytes(BLOCK + 1))
    handle = handle_of(str(tmp_path / "a"))
    verdicts = set()
    other = sites_of(handle, handle.log.view().roster)[1].handle
    for _ in range(ROUNDS // 4):
        organizer = Organizer(handle, [Crossed(other, rng)], False)
        audit = new_audit("", organizer, handle.key.owner, NoPins(), AuditOptions(sweep=False))
        verdicts.add(getattr(outcome(audit.run), "verdict", None))
        assert not audit.auditor.findings.false_proof
    assert verdicts - {"intact"}


def test_no_altered_record_yields_wrong_bytes_or_a_crash(folder, rng):
    files = sorted(path for path in Path(folder, ".pdpstore").rglob("*") if path.is_file())
    seen = set()
    for _ in range(ROUNDS):
        path = rng.choice(files)
        original = path.read_bytes()
        path.write_bytes(mutated(rng, original))
        vault = pdpstore.open(folder)
        seen.add(Line(folder).audit().run().verdict)
        for key, content in OBJECTS.items():
            assert outcome(vault.get, key) in (None, content)
        path.write_bytes(original)
    assert "damaged" in seen
    assert Line(folder).audit().run().verdict == "intact"


def test_no_altered_metadata_crashes_a_reader(bucket, rng):
    make_vault(f"s3://{bucket}", {"a": b"1"})
    ((name, value),) = host(f"s3://{bucket}").stat("a").metadata.items()
    parsed = {record_in(ObjectInfo("a", 1, metadata={name: garbled(rng, value)})) is None for _ in range(20 * ROUNDS)}
    assert parsed == {True, False}


def test_no_altered_grant_is_taken_for_another(folder, visitor, rng):
    grant = granting.issue(handle_of(folder), visitor.key.public, 60, prover="https://audit.example")
    assert {outcome(Grant.parse, rearmored(rng, "grant", grant), "") for _ in range(20 * ROUNDS)} - {grant} == {None}


def test_no_altered_envelope_is_authenticated(visitor, grant, rng):
    def admitted(header):
        parsed = Envelope.from_header(header)
        authenticate(parsed, envelope.call.time)
        return parsed

    envelope = envelope_of(visitor.credentials(grant))
    found = set()
    for _ in range(10 * ROUNDS):
        found.add(outcome(admitted, garbled(rng, envelope.to_header())))
        found.add(outcome(admitted, base64.b64encode(mutated(rng, MAGIC + encode(envelope))).decode()))
    assert found - {envelope} == {None}


def test_no_altered_forwarding_or_sealed_reply_is_taken(visitor, grant, rng):
    def verified(record):
        parsed = Forwarding.from_header(base64.b64encode(record).decode())
        parsed.verify(envelope.call)
        return parsed

    key = ReplyKey()
    envelope = envelope_of(visitor.credentials(grant))
    forwarding = Forwarding.signed(visitor.key, envelope.call, key.public)
    reply = SignedRequest(envelope, b"", forwarding).sealed(b"a reply")
    for parse, raw, right in ((verified, MAGIC + encode(forwarding), forwarding), (key.open, reply, b"a reply")):
        assert parse(raw) == right
        assert {outcome(parse, mutated(rng, raw)) for _ in range(3 * ROUNDS)} - {right} == {None}


def test_no_altered_receipt_turns_damage_into_intact(folder, visitor, rng, tmp_path):
    flip(folder, "a", BLOCK)
    audit = Line(folder).audit()
    recorder = Recorder([audit])
    audit.run()
    recorder.save(tmp_path / "receipt", visitor.home)
    receipt = armor.from_text("receipt", (tmp_path / "receipt").read_text(), Receipt, "")
    claiming = receipt.content.removesuffix(encode("damaged")) + encode("intact")
    verdicts = set()
    for _ in range(2 * ROUNDS):
        content = mutated(rng, rng.choice([receipt.content, claiming]))
        resigned = Receipt(receipt.auditor, content, visitor.key.sign(receipts._message(content)))
        for text in (resigned.to_text(), rearmored(rng, "receipt", receipt)):
            verified = outcome(receipts.verify, text, "")
            verdicts.add(verified and verified.verdict)
    assert verdicts - {"inconclusive"} == {None, "damaged"}


def test_no_altered_text_crashes_its_parser(folder, rng):
    handle = handle_of(folder)
    pin = handle.log.view().state.pin
    identity = Home().identity().identity()
    refusal = b'{"status":"denied","error":"no"}'
    peer = Peer("http://127.0.0.1:1")
    attempts = [
        lambda: VaultKey.parse(rearmored(rng, "key", handle.key), ""),
        lambda: PublicIdentity.parse(rearmored(rng, "identity", identity)),
        lambda: armor.from_text("pin", rearmored(rng, "pin", pin), Pin, ""),
        lambda: decode_text(scrambled(rng, "a grant\r\n".encode(rng.choice(["utf-8", "utf-16", "utf-32"]))), ""),
        lambda: ExpectedHead.parse(garbled(rng, str(pin))),
        lambda: Peer(
            garbled(rng, rng.choice(["http://audit.example:8417/under", "http://[::1]:1", "http://xn--9ca.example"]))
        ),
        lambda: typed_values.parse_duration(garbled(rng, "1.5d")),
        lambda: typed_values.parse_size(garbled(rng, "1.5KiB")),
    ]
    for attempt in attempts:
        assert {outcome(attempt) is None for _ in range(5 * ROUNDS)} == {True, False}
    for _ in range(5 * ROUNDS):
        assert peer._refused(403, scrambled(rng, refusal)).status in ("denied", "unreachable")
