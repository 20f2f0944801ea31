"""A loopback proxy in front of a test's S3 server, which records requests and spoils chosen ones."""

import http.client
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@dataclass
class Reply:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    cut_at: int | None = None


@dataclass
class Request:
    method: str
    target: str
    headers: Message
    body: bytes
    upstream: str
    replied: int = 0

    def forward(self):
        with closing(http.client.HTTPConnection(self.upstream, timeout=30)) as server:
            headers = {name: value for name, value in self.headers.items() if name.lower() != "expect"}
            server.request(self.method, self.target, self.body or None, headers)
            answer = server.getresponse()
            kept = {name.lower(): value for name, value in answer.getheaders() if name.lower() != "transfer-encoding"}
            return Reply(answer.status, kept, answer.read())


def xml(body, status=200):
    return Reply(status, {"content-type": "application/xml"}, body.encode())


def error(status, code, message="injected"):
    return lambda request: xml(f"<Error><Code>{code}</Code><Message>{message}</Message></Error>", status)


def lose_reply(request):
    request.forward()


class Proxy(ThreadingHTTPServer):
    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self._guard = threading.Lock()
        self.reset()

    def reset(self):
        self.requests = []
        self._rules = []

    def spoil(self, method, action, times=1_000_000, when=""):
        """`action` turns a matching request into a `Reply`, or into None to hang up."""
        self._rules.append((method, when, action, iter(range(times))))

    def action_for(self, request):
        with self._guard:
            self.requests.append(request)
            for method, when, action, turns in self._rules:
                if method == request.method and when in request.target and next(turns, None) is not None:
                    return action
        return Request.forward


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def _relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, body, self.server.upstream)
        reply = self.server.action_for(request)(request)
        self.close_connection = reply is None or reply.cut_at is not None
        if reply is None:
            return
        if self.command == "HEAD":
            reply.body = b""
        length = reply.headers.get("content-length", 0) if self.command == "HEAD" else len(reply.body)
        request.replied = len(reply.body)
        self.send_response_only(reply.status)
        for name, value in (reply.headers | {"content-length": length}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body[: reply.cut_at])

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _relay


@contextmanager
def proxy_for(upstream):
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
