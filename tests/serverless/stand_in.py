"""Lambda's runtime API and a function URL on loopback, with Lambda's limits of size and time."""

import base64
import json
import queue
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

MAX_PAYLOAD = 6 << 20
TIMEOUT = 120


class Invocation(NamedTuple):
    path: str
    seconds: float
    largest_payload: int


class StandIn(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.events = queue.Queue()
        self.results = queue.Queue()
        self.one_at_a_time = threading.Lock()
        self.invocations = []


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def _reply(self, status, body, headers=()):
        self.send_response(status)
        for name, value in (dict(headers) | {"content-length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        if event := self.server.events.get():
            deadline = int((time.time() + TIMEOUT) * 1000)
            headers = {"Lambda-Runtime-Aws-Request-Id": "1", "Lambda-Runtime-Deadline-Ms": deadline}
            self._reply(200, event, headers | {"Content-Type": "application/json"})

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path.startswith("/2018-06-01/"):
            self.server.results.put(body if self.path.endswith("/response") else b"")
            self._reply(202, b"")
        else:
            self._invoke(body)

    def _invoke(self, body):
        http = {"method": "POST", "path": self.path, "sourceIp": "127.0.0.1"}
        headers = {name.lower(): value for name, value in self.headers.items()}
        fields = {"version": "2.0", "rawPath": self.path, "rawQueryString": "", "headers": headers}
        fields |= {"requestContext": {"http": http}, "body": base64.b64encode(body).decode(), "isBase64Encoded": True}
        event = json.dumps(fields).encode()
        if len(event) > MAX_PAYLOAD:
            return self._reply(413, b"")
        with self.server.one_at_a_time:
            began = time.monotonic()
            self.server.events.put(event)
            result = self.server.results.get(timeout=TIMEOUT)
            self.server.invocations.append(
                Invocation(self.path, time.monotonic() - began, max(len(event), len(result)))
            )
        if not 0 < len(result) <= MAX_PAYLOAD:
            return self._reply(502, b"")
        reply = json.loads(result)
        content = base64.b64decode(reply["body"]) if reply["isBase64Encoded"] else reply["body"].encode()
        return self._reply(reply["statusCode"], content, reply["headers"])


@contextmanager
def function(python, folder, template, environment, log):
    """A cold copy of the unpacked function. `python` has awslambdaric and nothing else."""
    properties = template["Resources"]["Function"]["Properties"]
    with StandIn() as stand_in, open(log, "ab") as output:
        threading.Thread(target=stand_in.serve_forever, args=(0.01,), daemon=True).start()
        variables = environment | properties["Environment"]["Variables"]
        variables |= {"AWS_LAMBDA_RUNTIME_API": stand_in.url.removeprefix("http://"), "HOME": "/dev/null"}
        command = [python, "-B", "-m", "awslambdaric", properties["Handler"]]
        with subprocess.Popen(command, cwd=folder, env=variables, stdout=output, stderr=output) as process:
            stand_in.pid = process.pid
            try:
                yield stand_in
            finally:
                process.kill()
                stand_in.events.put(None)
                stand_in.shutdown()
