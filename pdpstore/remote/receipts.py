"""Receipts: an auditor's signed transcript, which anyone can check offline by running the audit again on it."""

import dataclasses
import json
import math
import os
import secrets
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.report import Report
from pdpstore.audit.run import Audit
from pdpstore.errors import BY_STATUS, LimitError, RecordsDamaged, StatusError, Unavailable, UsageError
from pdpstore.home.home import Home
from pdpstore.home.private_files import write_private
from pdpstore.protocol.messages import Channel, Route
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Fields, Hash, Seconds, Text, decode, encode, hashed, labelled
from pdpstore.records.commits import Pin
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.records.signing_key import SigningKey
from pdpstore.util.text import printable, read_text
from pdpstore.verifier.concurrent_writes import Clock
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.seeds import Seeds
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verdict import Verdict, combined

MAX_RECEIPT_BYTES = 128 << 20
"""Of replies, in all."""
_MAX_FILE_BYTES = 3 * MAX_RECEIPT_BYTES
_MAX_TEXT = 2000


class Failure(Fields, frozen=True):
    """An error that the auditor received in place of a reply."""

    status: Text
    cause: Text


class Exchange(Fields, frozen=True):
    """One request and its reply."""

    route: Route
    request: Hash
    """Only its hash, since a replay makes the request again."""
    reply: bytes | Failure


class Transcript(Fields, frozen=True):
    """One vault's sample and sweep. What the auditor drew from its own history is not here."""

    name: Text
    owner: PublicKey
    pins: Annotated[tuple[Pin, ...], Meta(max_length=7)]
    expected: ExpectedHead | None
    options: str
    """In JSON."""
    secret: Hash
    remote: bool
    exchanges: tuple[Exchange, ...]
    verdict: Verdict
    """As the auditor reported it."""


class Content(Fields, frozen=True):
    """What the auditor signs in a receipt."""

    time: Seconds
    """When the audits began."""
    transcripts: Annotated[tuple[Transcript, ...], Meta(min_length=1)]


class Receipt(Fields, frozen=True):
    """A signed transcript of one or more audits."""

    auditor: PublicKey
    content: bytes
    signature: Ed25519Signature

    @classmethod
    def signed(cls, key: SigningKey, content: Content) -> "Receipt":
        encoded = encode(content)
        return cls(key.public, encoded, key.sign(_message(encoded)))

    def to_text(self) -> str:
        return armor.to_text("receipt", self)


def _message(content: bytes) -> bytes:
    return labelled(b"receipt", content)


def _request_hash(request: bytes) -> bytes:
    return hashed(b"receipt request", request)


def _chance(secret: bytes, began: int) -> Seeds:
    """The challenges follow from the time, so that the proofs of one day cannot be signed again for another."""
    return Seeds(hashed(b"receipt chance", secret + began.to_bytes(8)))


class _Recording:
    def __init__(self, channel: Channel, recorder: "Recorder") -> None:
        self._channel = channel
        self._recorder = recorder
        self.remote = channel.remote
        self.exchanges: list[Exchange] = []
        self.size = 0
        self.secret = secrets.token_bytes(32)

    def exchange(self, route: Route, request: bytes) -> bytes:
        try:
            reply = self._channel.exchange(route, request)
        except StatusError as error:
            failure = Failure(error.status, printable(str(error))[:_MAX_TEXT])
            self.exchanges.append(Exchange(route, _request_hash(request), failure))
            raise
        self.size += len(reply)
        if self._recorder.fits():
            self.exchanges.append(Exchange(route, _request_hash(request), reply))
        return reply


class Recorder:
    """Captures audits for a receipt. Attach the audits before they run, and call `save` or `to_text` afterwards.

    Make a new one for each run. A receipt has one time, and all of its audits judge deadlines by that.
    """

    def __init__(self, audits: Sequence[Audit] = ()) -> None:
        self._recordings: list[tuple[Audit, _Recording]] = []
        self.attach(audits)

    def attach(self, audits: Sequence[Audit]) -> None:
        if not self._recordings:
            self._began = int(time.time())
        for audit in audits:
            if audit.options.max_seconds is not None or audit.auditor.alone:
                raise UsageError("nobody else can replay an audit with a time budget, or of one site of a spread vault")
            if audit.options.full and not audit.options.restart:
                raise UsageError("a receipt cannot hold what an earlier run checked: restart the full audit")
            audit.use_digests(None)
            audit.auditor.channel = recording = _Recording(audit.auditor.channel, self)
            audit.auditor.chance = _chance(recording.secret, self._began)
            audit.auditor.clock = Clock(self._began)
            self._recordings.append((audit, recording))

    def fits(self) -> bool:
        return sum(recording.size for _, recording in self._recordings) <= MAX_RECEIPT_BYTES

    def to_text(self, home: Home) -> str:
        """The receipt, signed by the home's identity."""
        if not self.fits():
            raise LimitError(f"a receipt holds at most {MAX_RECEIPT_BYTES:,} bytes: audit fewer blocks or vaults")
        content = Content(self._began, tuple(_transcript(*recorded) for recorded in self._recordings))
        return Receipt.signed(home.identity().signing_key(), content).to_text()

    def save(self, path: str | os.PathLike[str], home: Home | None = None) -> None:
        """Write the receipt, signed by the identity of `home`. Default: the user's own home."""
        try:
            write_private(Path(path), self.to_text(home or Home()))
        except OSError as error:
            raise UsageError(f"cannot write the receipt to {os.fspath(path)}: {error.strerror}") from None


def _transcript(audit: Audit, recording: _Recording) -> Transcript:
    auditor = audit.auditor
    return Transcript(
        printable(audit.report.vault)[:_MAX_TEXT],
        auditor.owner,
        tuple(pin for pin in auditor.pinned if isinstance(pin, Pin)),
        next((pin for pin in auditor.pinned if isinstance(pin, ExpectedHead)), None),
        json.dumps(dataclasses.asdict(audit.options)),
        recording.secret,
        recording.remote,
        tuple(recording.exchanges),
        audit.report.verdict,
    )


@dataclass(frozen=True)
class Verified:
    """A receipt that has been replayed, with the reports that it gives."""

    auditor: bytes
    time: int
    """By the auditor's clock."""
    reports: list[tuple[bytes, Report]]
    """Each with its vault's owner."""

    @property
    def verdict(self) -> Verdict:
        return combined(report.verdict for _, report in self.reports)


def load(path: str | os.PathLike[str]) -> Verified:
    return verify(read_text(path, _MAX_FILE_BYTES), os.fspath(path))


def verify(text: str, source: str) -> Verified:
    """Raises `UsageError` for a receipt that does not hold: that says nothing about the data."""
    receipt = armor.from_text("receipt", text, Receipt, source)
    try:
        signatures.verify(receipt.auditor, _message(receipt.content), receipt.signature, "it")
        content = decode(receipt.content, Content, "its content")
        reports = [(transcript.owner, _replayed(transcript, content.time)) for transcript in content.transcripts]
    except (RecordsDamaged, UsageError) as error:
        raise UsageError(f"{source} is not a valid receipt, and shows nothing: {error}") from None
    return Verified(receipt.auditor, content.time, reports)


class _Replay:
    def __init__(self, transcript: Transcript) -> None:
        self.left = deque(transcript.exchanges)
        self.remote = transcript.remote

    def exchange(self, route: Route, request: bytes) -> bytes:
        if not self.left:
            raise Unavailable("the auditor stopped here, as it does at a head that is too old")
        recorded = self.left.popleft()
        if (recorded.route, recorded.request) != (route, _request_hash(request)):
            raise UsageError("its requests are not those that this version of pdpstore would have made")
        if isinstance(recorded.reply, Failure):
            raise BY_STATUS.get(recorded.reply.status, Unavailable)(recorded.reply.cause)
        return recorded.reply


def _replayed(transcript: Transcript, began: int) -> Report:
    replay = _Replay(transcript)
    pins: list[Pin | ExpectedHead] = [*transcript.pins, *([transcript.expected] if transcript.expected else [])]
    subject = Subject(transcript.name, transcript.owner, lambda: replay, pins)
    audit = prepare(subject, None, _options(transcript.options))
    audit.auditor.chance = _chance(transcript.secret, began)
    audit.auditor.clock = Clock(began, lambda: math.inf, limits_excuses=audit.options.by_size)
    report = audit.run()
    if replay.left or (transcript.verdict == "intact" and report.verdict != "intact"):
        raise UsageError(f"what it records of {transcript.name} does not support its verdict")
    report.started = ""
    report.seconds = 0.0
    report.coverage = None  # those would be the replay's own
    if (stated := combined([transcript.verdict, report.verdict])) != report.verdict:
        report.notes.append(
            f'The transcript alone gives "{report.verdict}". "{stated}" is stated by the auditor, from its history.'
        )
        report.verdict = stated
    return report


def _options(text: str) -> AuditOptions:
    try:
        # `json` keeps keys that are not UTF-8. A receipt of the first release mentions neither option.
        options = msgspec.convert({"by_size": False, "short_requests": False} | json.loads(text), AuditOptions)
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.ValidationError):
        raise UsageError("its options are malformed") from None
    if options.max_seconds is not None:
        raise UsageError("its audit had a time budget")
    return options
