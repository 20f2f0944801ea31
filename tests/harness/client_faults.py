"""Faults on the way between a client and its store."""

from botocore.awsrequest import AWSResponse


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
