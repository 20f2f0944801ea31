"""Whatever comes back over HTTP, an audit ends with a clear result, in bounded memory."""

import gzip
import itertools
import time
import tracemalloc

import pytest

from pdpstore.errors import Unavailable, UsageError
from pdpstore.util.http_client import Peer
from tests.harness.endpoints import raw_server, read_request
from tests.harness.support import statuses

OK = b"HTTP/1.1 200 OK\r\n"


def reply(status, body, headers=b""):
    return b"HTTP/1.1 %d X\r\n%sContent-Length: %d\r\n\r\n%s" % (status, headers, len(body), body)


def sending(first, again=b"", pause=0.0):
    def behave(connection):
        read_request(connection)
        connection.sendall(first)
        for _ in itertools.repeat(None, 10**9 if again else 0):
            time.sleep(pause)
            connection.sendall(again)

    return behave


def silent(connection):
    read_request(connection)
    connection.recv(1)


REPLIES = {
    "silence": (silent, "in time"),
    "a trickle of headers": (sending(OK + b"X: ", b"x", 0.02), "in time"),
    "a trickle of body": (sending(OK + b"\r\n", b" ", 0.02), "in time"),
    "endless interim replies": (sending(b"", b"HTTP/1.1 100 Continue\r\n\r\n", 0.001), "in time"),
    "endless headers": (sending(OK, b"X: " + b"x" * 9000 + b"\r\n"), ""),
    "an endless refusal": (sending(b"HTTP/1.1 403 No\r\n\r\n", bytes(65536)), "403"),
    "a body cut short": (sending(OK + b"Content-Length: 99\r\n\r\nPDP"), ""),
    "no HTTP": (sending(b"SSH-2.0\r\n\r\n"), ""),
    "nothing": (sending(reply(200, b"")), "not a record"),
    "a web page": (sending(reply(200, b"<html>")), "not a record"),
    "a malformed record": (sending(reply(200, b"PDP\x01\xdd\xff\xff\xff\xff")), "malformed"),
    "a compressed bomb": (sending(reply(200, gzip.compress(bytes(1 << 20)), b"Content-Encoding: gzip\r\n")), "record"),
    "deep JSON": (sending(reply(400, b'{"x":' + b"[" * 4000)), "400"),
    "a refusal that claims success": (sending(reply(200, b'{"status":"intact","error":"fine"}')), "fine"),
    "a refusal that blames the caller": (sending(reply(400, b'{"status":"usage","error":"\\u001b[2J"}')), "\\x1b[2J"),
    "a balancer with no copy": (sending(reply(503, b"<html>")), ""),
}


@pytest.mark.parametrize("kind", REPLIES)
def test_a_hostile_reply_is_doubt_with_a_cause(visitor, grant, kind):
    behave, cause = REPLIES[kind]
    with raw_server(behave) as url:
        report = visitor.audit(grant, url, timeout=0.2 if cause == "in time" else None)
    assert (report.verdict, statuses(report)) == ("inconclusive", {"": "unreachable"})
    assert cause in report.findings[0].advice


@pytest.mark.parametrize("headers", [b"", b"Content-Length: 99999999999\r\n"])
def test_an_endless_reply_is_dropped_at_its_limit(headers):
    with raw_server(sending(OK + headers + b"\r\n", bytes(65536))) as url:
        tracemalloc.start()
        try:
            with pytest.raises(Unavailable, match="more than the 4,194,304 bytes"):
                Peer(url).post("/", b"", limit=4 << 20, seconds=60)
            assert tracemalloc.get_traced_memory()[1] < 12 << 20
        finally:
            tracemalloc.stop()


def test_a_redirect_is_not_followed():
    visits = []
    with (
        raw_server(visits.append) as elsewhere,
        raw_server(sending(reply(307, b"", f"Location: {elsewhere}\r\n".encode()))) as url,
        pytest.raises(Unavailable, match="307"),
    ):
        Peer(url).post("/", b"", limit=100, seconds=20)
    assert visits == []


def test_a_dropped_connection_is_tried_again_with_fresh_headers():
    requests = []
    numbers = itertools.count()

    def flaky(connection):
        requests.append(read_request(connection))
        connection.sendall(reply(200, b"  answer") if len(requests) > 1 else b"")

    with raw_server(flaky) as url:
        assert Peer(url).post("/", b"", limit=100, seconds=20, headers=lambda: {"N": str(next(numbers))}) == b"answer"
    assert [b"N: %d" % number in request for number, request in enumerate(requests)] == [True, True]


@pytest.mark.parametrize(
    "text", ["", "host:80", "file:///x", "http://", "http://h:99999", "http://u:p@h", "http://a..b"]
)
def test_what_is_no_address_is_refused(text):
    with pytest.raises(UsageError):
        Peer(text)
