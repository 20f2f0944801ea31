"""Faults on the way between a client and its store."""

import posixpath
from urllib.parse import quote, unquote, urlsplit

from botocore.awsrequest import AWSResponse
from botocore.exceptions import ClientError
from s3transfer import exceptions

# An older s3transfer passes the store's own error on.
S3DownloadFailedError = getattr(exceptions, "S3DownloadFailedError", ClientError)


def lose_first_reply(client, operation, key):
    """Let one request reach the store, and have botocore send it again."""
    lost = []

    def again(request_dict, attempts, **_):
        if not lost and request_dict["url_path"].partition("?")[0].endswith(key):
            lost.append(attempts)
            return 0
        return None

    client.meta.events.register_first(f"needs-retry.s3.{operation}", again)
    return lost


def answer_with(client, operation, status, code, when=lambda request: True):
    class Raw:
        def stream(self, **_):
            yield f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode()

    def answer(request, **_):
        return AWSResponse(request.url, status, {}, Raw()) if when(request) else None

    client.meta.events.register_first(f"before-send.s3.{operation}", answer)


def treat_keys_as_paths(client):
    """Make the store behind a client act as SeaweedFS does: `a//b`, `/a` and `a\\b` overwrite other keys."""

    send = client._endpoint._do_get_response  # below event handlers, which cannot rewrite pdpstore's requests

    def rewrite(request, *arguments):
        url = urlsplit(request.url)
        path = "/" + posixpath.normpath(unquote(url.path).replace("\\", "/")).lstrip("/")
        if url.path.endswith("/") and path != "/":
            path += "/"
            if request.method == "PUT":
                request.body = b""
                for name in ("Content-Encoding", "Content-MD5", "X-Amz-Trailer", "X-Amz-Decoded-Content-Length"):
                    request.headers.pop(name, None)
                request.headers["Content-Length"] = "0"
        request.url = url._replace(path=quote(path)).geturl()
        return send(request, *arguments)

    client._endpoint._do_get_response = rewrite
    return client
