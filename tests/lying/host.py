"""An S3 store and a prover, both in this process, that lie on demand."""

import io
import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

import urllib3
from botocore.awsrequest import AWSPreparedRequest, AWSResponse, HTTPHeaders
from botocore.config import Config
from minio import Minio
from moto.core.botocore_stubber import BotocoreStubber
from msgspec import structs

from pdpstore.errors import Unavailable
from pdpstore.protocol.messages import UNSUPPORTED
from pdpstore.protocol.sweeps import Sighting, Swept
from pdpstore.sites.site_prover import SiteProver
from pdpstore.util.threads import LruCache
from tests.harness.servers import REGION, new_session

ERRORS = [(416, "InvalidRange"), (400, "InvalidRange"), (404, "NoSuchKey"), (400, "NoSuchKey"), (304, "NotModified")]
ERRORS += [(403, "AccessDenied"), (403, "InvalidObjectState"), (412, "PreconditionFailed"), (500, "InternalError")]
PROVER_LIES = ["clean", "decoy", "relabel", "boast", "refuse", "old", "garble"]
STATUSES = ["corrupt", "missing", "changed", "unreachable", "denied", "archived", "expired", "contested", "leaving"]


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes


class Store:
    """moto's S3, reached without a socket. While `lie` is set, it may rewrite each reply."""

    def __init__(self):
        self._moto = BotocoreStubber()
        self.lie = None
        self.last_record = None
        """The signed record of the last object that a client tried to put."""

    def answer(self, method, url, headers, body):
        parts = urlsplit(url)
        named = HTTPHeaders()
        for name, value in headers.items():
            named[name.lower() if name.lower().startswith("x-amz") else name] = _text(value)
        self.last_record = named.get("x-amz-meta-pdpstore", self.last_record)
        body = body.read() if hasattr(body, "read") else body

        def honestly(without=()):
            for name in without:
                del named[name]
            target = f"https://s3.amazonaws.com{parts.path}?{parts.query}"  # only moto's routing key
            status, fields, content = self._moto.process_request(AWSPreparedRequest(method, target, named, body, False))
            content = content.encode() if isinstance(content, str) else content or b""
            fields = {name.lower(): str(value) for name, value in dict(fields).items()}
            if method != "HEAD":
                fields["content-length"] = str(len(content))
            return Reply(status, fields, content * (method != "HEAD"))

        lie = self.lie
        return lie(method, unquote(parts.path), honestly) if lie and method in ("GET", "HEAD") else honestly()

    def boto3(self):
        def send(request, **_):
            reply = self.answer(request.method, request.url, request.headers, request.body)
            return AWSResponse(request.url, reply.status, reply.headers, _response(reply, request.method))

        config = Config(retries={"total_max_attempts": 1}, request_checksum_calculation="when_required")
        session = new_session("dummy", "dummy", region_name=REGION)
        client = session.client("s3", endpoint_url="http://127.0.0.1:9", config=config)
        client.meta.events.register_first("before-send.s3", send)
        return client

    def minio(self):
        store = self

        class Pool(urllib3.PoolManager):
            def urlopen(self, method, url, body=None, headers=None, preload_content=True, **_):
                return _response(store.answer(method, url, headers, body), method, preload_content)

        return Minio("127.0.0.1:9", "dummy", "dummy", secure=False, region=REGION, http_client=Pool())


def _text(value):
    return value.decode() if isinstance(value, bytes) else value


def _response(reply, method, preload=False):
    body = io.BytesIO(reply.body)
    options = {"preload_content": preload, "request_method": method, "decode_content": preload}
    return urllib3.HTTPResponse(body, reply.headers, reply.status, **options)


def store_lie(random):
    """One kind of lie, told in a random share of the replies about objects, or about records and listings."""
    change = random.choice([_error, _error, _shorter, _flipped, _other_range, _false_length, _encoded, _other_header])
    chosen = random.randrange(1 << 32)
    about_records = random.random() < 0.15
    methods = random.choice([("GET",), ("HEAD",), ("GET", "HEAD")])
    share = random.choice([0.3, 1.0])

    def lie(method, path, honestly):
        reply = honestly()
        is_record = ".pdpstore" in path or path.count("/") == 1
        if is_record == about_records and method in methods and reply.status < 300 and random.random() < share:
            change(reply, chosen)
        return reply

    return lie


def _set_body(reply, body):
    if reply.body:
        reply.body = body
    reply.headers["content-length"] = str(len(body))


def _error(reply, chosen):
    reply.status, code = ERRORS[chosen % len(ERRORS)]
    reply.headers = {}
    _set_body(reply, f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode() * (reply.status != 304))


def _shorter(reply, chosen):
    if b"<Contents>" in reply.body:
        _set_body(reply, re.sub(b"<Contents>.*?</Contents>", b"", reply.body, count=1))
    else:
        _set_body(reply, reply.body[: len(reply.body) // 2])


def _flipped(reply, chosen):
    if reply.body:
        at = chosen % len(reply.body)
        reply.body = reply.body[:at] + bytes([reply.body[at] ^ 1]) + reply.body[at + 1 :]


def _other_range(reply, chosen):
    if match := re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("content-range", "")):
        start, end, size = map(int, match.groups())
        skipped = (end - start) // 2
        reply.headers["content-range"] = f"bytes {start + skipped}-{end}/{size}"
        _set_body(reply, reply.body[skipped:])


def _false_length(reply, chosen):
    size = int(reply.headers.get("content-length", 0))
    if size > 1 and "content-range" not in reply.headers:
        reply.headers["content-range"] = f"bytes 0-{size * 2 // 3 - 1}/{size}"
        reply.headers["content-length"] = str(size * 2 // 3)
        reply.body = reply.body[: size * 2 // 3]


def _encoded(reply, chosen):
    reply.headers["content-encoding"] = ("gzip", "deflate")[chosen % 2]


def _other_header(reply, chosen):
    name = ("etag", "x-amz-version-id", "x-amz-meta-pdpstore", "last-modified")[chosen % 4]
    reply.headers.pop(name, None)
    reply.headers |= {"etag": '"same"'} if chosen % 8 == 0 else {}


class Prover(SiteProver):
    """Records what it is asked for. With a `lie`, it also lies in that way."""

    remote = True

    def __init__(self, handle, asked, random, lie, meanwhile=None):
        super().__init__(handle)
        self._asked = asked
        self._random = random
        self._lie = lie
        self._meanwhile = [meanwhile] if meanwhile else []
        self._status = random.choice(STATUSES)

    def exchange(self, route, request):
        if route == "challenge" and self._meanwhile:
            self._meanwhile.pop()()
            self._views = LruCache(4)  # as in an endpoint that has restarted
            self.handle = self.handle.fresh()
        if self._lie == "refuse" and self._random.random() < 0.3:
            raise Unavailable("refused")
        if self._lie == "old" and route == "locate":
            return UNSUPPORTED
        reply = super().exchange(route, request)
        if self._lie == "garble" and self._random.random() < 0.3:
            at = self._random.randrange(len(reply))
            return reply[:at] + bytes([reply[at] ^ 1]) + reply[at + 1 :]
        return reply

    def open(self, request):
        if self._lie == "stale":
            return self.opening(self.handle.log.view_at(max(request.pins)), request)
        return super().open(request)

    def prepare(self, challenge):
        prepared = super().prepare(challenge)
        self._asked.update((target.key.decode(), target.start) for target in prepared.targets)
        return prepared

    def review_declared(self, prepared):
        super().review_declared(prepared)
        declared = prepared.block_reader.declared
        if self._lie in ("relabel", "decoy", "clean"):
            bad = [position for position in declared if position != self._decoy(prepared)]
            declared.update(dict.fromkeys(bad, "leaving" if self._lie == "clean" else self._status))
        if self._decoy(prepared) is not None:
            declared[self._decoy(prepared)] = "corrupt"

    def _decoy(self, prepared):
        """A block to call corrupt, whatever its state."""
        is_first_ask = prepared.targets and not prepared.challenge.spots
        return prepared.targets[0].position if self._lie == "decoy" and is_first_ask else None

    def answer(self, challenge):
        response = super().answer(challenge)
        return structs.replace(response, bytes_read=2**50) if self._lie == "boast" else response

    def sweep(self, request):
        swept = super().sweep(request)
        if self._lie == "decoy" and self._asked and self._random.random() < 0.5:
            return structs.replace(swept, sightings=(Sighting(min(self._asked)[0].encode(), self._status),))
        return Swept((), 0, (), 0, 0, 0) if self._lie else swept
