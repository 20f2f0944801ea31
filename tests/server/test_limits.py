"""The endpoint past its limits, and among connections that are slow or cut."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pdpstore.errors import Denied, RolledBack
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, WHOLE, Challenge
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import to_file
from pdpstore.remote.envelopes import FRESH_SECONDS, MAX_REQUEST_BYTES
from pdpstore.server import http_io, listener
from pdpstore.server.http_io import Busy
from pdpstore.server.limits import Limiter, Limits
from tests.harness.endpoints import Visitor, connect, envelope_of, make_vault, open_request, serving, signed
from tests.harness.support import handle_of, statuses


def head_of(headers, **more):
    lines = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in (headers | more).items())
    return f"POST /v1/open HTTP/1.1\r\nHost: x\r\n{lines}\r\n".encode()


def await_working(http, url, count):
    for _ in range(1000):
        if f"pdpstore_endpoint_working {count}.0" in http.get(f"{url}/metrics").text:
            return
        time.sleep(0.01)
    pytest.fail(f"the endpoint never had {count} requests at work")


def is_closed(connection):
    with contextlib.suppress(ConnectionError):
        return connection.recv(1) == b""
    return True


def test_an_oversized_body_is_refused_before_it_is_sent(visitor, grant, url):
    with connect(url) as connection:
        connection.sendall(head_of(signed(visitor.credentials(grant), b""), Content_Length=MAX_REQUEST_BYTES + 1))
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_an_oversized_body_of_no_stated_length_is_refused(visitor, grant, url, http):
    chunks = (bytes(1 << 20) for _ in range(17))
    reply = http.post(f"{url}/v1/open", content=chunks, headers=signed(visitor.credentials(grant), b""))
    assert (reply.status_code, reply.json()["error"]) == (413, "a request's body has at most 16,777,216 bytes")


def test_a_strangers_body_is_never_awaited(url):
    with connect(url) as connection:
        connection.sendall(head_of({}, Content_Length=1000))
        assert connection.recv(12) == b"HTTP/1.1 403"


@pytest.mark.parametrize(("count", "cause"), [(MAX_CHALLENGE_BLOCKS + 1, "<= 8192"), (11, "does not have")])
def test_a_challenge_for_too_many_blocks_is_refused_with_the_cause(folder, visitor, grant, url, http, count, cause):
    state = handle_of(folder).log.view().state
    body = to_file(Challenge(state.vault, state.pin.number, state.pin.hash, WHOLE, bytes(32), count))
    reply = http.post(
        f"{url}/v1/challenge", content=body, headers=signed(visitor.credentials(grant), body, "challenge")
    )
    assert reply.status_code == 400
    assert cause in reply.json()["error"]


def test_the_rate_is_limited_for_each_grant_apart(folder, visitor, grant, http, tmp_path):
    body = open_request(folder)
    other = Visitor(tmp_path / "other")
    askers = [visitor.credentials(grant)] * 2 + [other.credentials(other.granted(folder))]
    with serving(folder, limits=Limits(rate=1)) as url:
        answers = [http.post(f"{url}/v1/open", content=body, headers=signed(asker, body)) for asker in askers]
    assert [answer.status_code for answer in answers] == [200, 429, 200]
    assert answers[1].json() == {"status": "busy", "error": "one grant makes at most 1 requests a minute"}
    assert answers[1].headers["retry-after"] == "1"


def test_credit_returns_replays_cost_none_and_old_requests_are_forgotten(visitor, grant):
    limiter = Limiter(Limits(rate=8))
    credentials = visitor.credentials(grant)
    calls = [envelope_of(credentials).call for _ in range(4)]
    now = calls[0].time
    limiter.enter(calls[0], now)
    with pytest.raises(Denied):
        limiter.enter(calls[0], now)
    limiter.enter(calls[1], now)
    with pytest.raises(Busy):
        limiter.enter(calls[2], now)
    limiter.enter(calls[2], now + 8)
    with pytest.raises(Denied):
        limiter.enter(calls[0], now + FRESH_SECONDS)
    limiter.enter(calls[3], now + FRESH_SECONDS + 120)
    assert sum(map(len, limiter._answered.values())) == 1


def test_one_grant_cannot_take_every_place_and_cut_connections_give_theirs_back(folder, visitor, grant, http, tmp_path):
    body = open_request(folder)
    others = [Visitor(tmp_path / name) for name in ("second", "third")]
    first, second, third = visitor.credentials(grant), *(one.credentials(one.granted(folder)) for one in others)
    with serving(folder, limits=Limits(concurrent=2)) as url:

        def ask(credentials):
            return http.post(f"{url}/v1/open", content=body, headers=signed(credentials, body))

        with connect(url) as one, connect(url) as two:
            one.sendall(head_of(signed(first, body), Content_Length=len(body)))
            await_working(http, url, 1)
            assert "one grant has at most 1" in ask(first).json()["error"]
            assert ask(third).status_code == 200
            await_working(http, url, 1)
            two.sendall(head_of(signed(second, body), Content_Length=len(body)))
            await_working(http, url, 2)
            assert (ask(third).status_code, ask(third).json()["status"]) == (429, "busy")
        await_working(http, url, 0)
        assert ask(first).status_code == 200


def test_an_auditor_waits_while_the_endpoint_is_busy(folder, visitor, grant, http):
    with serving(folder, limits=Limits(concurrent=1)) as url, connect(url) as holder:
        holder.sendall(head_of(signed(visitor.credentials(grant), b""), Content_Length=9))
        await_working(http, url, 1)
        report = visitor.audit(grant, url, timeout=0.3)
        assert statuses(report) == {"": "unreachable"}
        threading.Timer(0.2, holder.close).start()
        assert visitor.audit(grant, url).verdict == "intact"


def test_a_vaults_challenges_take_turns_and_hold_up_no_other_vault(folder, visitor, grant, http, tmp_path, monkeypatch):
    monkeypatch.setattr("pdpstore.server.app.PROOFS_AT_ONCE", 1)
    other = make_vault(tmp_path / "other", {"a": b"1"}).place
    stuck = []
    released = threading.Event()

    def prover(handle, request):
        if request.call.route == "challenge" and handle.place == folder:
            stuck.append(request)
            released.wait(60)
        return Prover(handle)

    with serving(folder, other, prover=prover) as url, ThreadPoolExecutor() as pool:
        audits = visitor.audits([grant] * 2, [url])
        for audit in audits:
            audit.auditor.open()
        asking = [pool.submit(audit.auditor.challenge, 1) for audit in audits]
        await_working(http, url, 2)
        verdict = visitor.audit(visitor.granted(other), url).verdict
        proving = len(stuck)
        released.set()
        assert [len(one.result()) for one in asking] == [1, 1]
    assert (verdict, proving <= 1, len(stuck)) == ("intact", True, 2)


def test_slow_headers_and_slow_bodies_are_cut_off(visitor, grant, url, monkeypatch):
    monkeypatch.setattr(listener, "IDLE_SECONDS", 0.3)
    monkeypatch.setattr(http_io, "BODY_SECONDS", 0.1)
    with connect(url) as silent, connect(url) as headers, connect(url) as body:
        headers.sendall(b"POST /v1/open HTTP/1.1\r\nHost")
        body.sendall(head_of(signed(visitor.credentials(grant), b""), Content_Length=9) + b"half")
        assert body.recv(12) == b"HTTP/1.1 408"
        assert is_closed(silent)
        assert is_closed(headers)


def test_idle_connections_make_way_for_an_auditor(visitor, grant, url, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 8)
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connect(url)) for _ in range(40)]
        assert visitor.audit(grant, url).verdict == "intact"
        assert all(map(is_closed, idle[:30]))


def test_a_peer_that_never_reads_loses_its_place(folder, visitor, grant, http, monkeypatch):
    monkeypatch.setattr(http_io, "SEND_SECONDS", 0.3)
    verbose = type("Verbose", (), {"exchange": lambda route, request: bytes(32 << 20)})
    with serving(folder, prover=lambda *_: verbose) as url, connect(url) as deaf:
        deaf.sendall(head_of(signed(visitor.credentials(grant), b""), Content_Length=0))
        assert deaf.recv(12) == b"HTTP/1.1 200"
        await_working(http, url, 0)


@pytest.mark.parametrize(("failure", "found"), [(None, {}), (RolledBack("late"), {"": "rolled-back"})])
def test_long_work_keeps_its_connection_alive_and_its_outcome(folder, visitor, grant, monkeypatch, failure, found):
    monkeypatch.setattr(http_io, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr("pdpstore.util.http_client.SILENCE_SECONDS", 1.0)

    def prover(handle, request):
        if request.call.route == "sweep-part":
            time.sleep(0.1 if failure else 1.3)
            if failure:
                raise failure
        return Prover(handle)

    with serving(folder, prover=prover) as url:
        assert statuses(visitor.audit(grant, url)) == found


def test_a_fault_in_the_endpoint_is_doubt_and_frees_its_place(folder, visitor, grant, http):
    with serving(folder, prover=lambda *_: 1 / 0) as url:
        assert statuses(visitor.audit(grant, url)) == {"": "unreachable"}
        await_working(http, url, 0)


def test_the_public_pages_describe_every_route_and_name_no_vault(folder, visitor, grant, url, http):
    visitor.audit(grant, url)
    pages = {path: http.get(url + path) for path in ("/health", "/metrics", "/v1/openapi.json")}
    assert pages["/health"].json() == {"status": "ok"}
    assert 'pdpstore_endpoint_requests_total{code="200",route="challenge"} 1.0' in pages["/metrics"].text
    description = pages["/v1/openapi.json"].json()
    for path, methods in description["paths"].items():
        (method,) = methods
        assert str(http.request(method, url + path).status_code) in methods[method]["responses"]
    references = {part.split('"')[0] for part in pages["/v1/openapi.json"].text.split("#/components/schemas/")[1:]}
    assert references <= description["components"]["schemas"].keys()
    for page in pages.values():
        assert folder not in page.text
        assert handle_of(folder).vault.hex()[:16] not in page.text
