"""Runs moto's S3 on a loopback port, one request at a time, since its buckets are not safe under threads."""

import io
import logging
import sys
import threading

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

app = create_backend_app("s3")
turn = threading.Lock()


def one_at_a_time(environment, start_response):
    # A slow sender must not hold the turn.
    length = environment.get("CONTENT_LENGTH")
    environment["wsgi.input"] = io.BytesIO(environment["wsgi.input"].read(int(length)) if length else b"")
    with turn:
        return list(app(environment, start_response))


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    make_server("127.0.0.1", int(sys.argv[1]), one_at_a_time, threaded=True).serve_forever()
