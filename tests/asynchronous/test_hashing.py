"""Large bodies are hashed off the event loop, and the request stays the one that a plain client sends."""

import asyncio
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import botocore.auth
import botocore.httpchecksum
import pytest
from aiobotocore.config import AioConfig
from aiobotocore.session import get_session

import pdpstore
from pdpstore_adapters.wrapper import async_hashing
from tests.harness.proxy import error, proxy_for
from tests.harness.support import data

pytestmark = pytest.mark.s3

BODY = data(3 << 20)
DIFFERENT_EACH_TIME = ("x-amz-date", "amz-sdk-invocation-id")


@pytest.fixture
def vault(bucket):
    return pdpstore.init(f"s3://{bucket}")


@pytest.fixture
def hashed_on(monkeypatch):
    """The threads that have computed a checksum or a signature of a large body."""
    threads = []

    def noting(original, body_in):
        def method(self, given):
            body = body_in(given)
            if not isinstance(body, bytes | str | None) or len(body or b"") >= len(BODY):
                threads.append(threading.current_thread())
            return original(self, given)

        return method

    checksum = botocore.httpchecksum.BaseChecksum
    signer = botocore.auth.SigV4Auth
    monkeypatch.setattr(checksum, "handle", noting(checksum.handle, lambda body: body))
    monkeypatch.setattr(signer, "payload", noting(signer.payload, lambda request: request.body))
    return threads


def with_client(work, **options):
    async def main():
        async with get_session().create_client("s3", **options) as client:
            return await work(client)

    return asyncio.run(main())


def comparable(headers):
    kept = {name.lower(): value for name, value in headers.items() if name.lower() not in DIFFERENT_EACH_TIME}
    kept = {name: value.decode() if isinstance(value, bytes) else value for name, value in kept.items()}
    kept["authorization"] = kept["authorization"].partition("Signature=")[0]  # the server checks the rest
    kept["user-agent"] = sorted(kept["user-agent"].replace(",", " ").replace("m/", "").split())
    return kept


async def plain_and_wrapped_headers(client, bucket, as_body, parameters):
    sent = []
    client.meta.events.register("before-send.s3.UploadPart", lambda request, **_: sent.append(dict(request.headers)))
    algorithm = {name: value for name, value in parameters.items() if name == "ChecksumAlgorithm"}
    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = (await client.create_multipart_upload(**upload, **algorithm))["UploadId"]
    plain = await client.upload_part(**upload, PartNumber=1, Body=as_body(BODY), **parameters)
    wrapped = await pdpstore.wrap(client).upload_part(**upload, PartNumber=1, Body=as_body(BODY), **parameters)
    assert plain["ETag"] == wrapped["ETag"]
    return [comparable(headers) for headers in sent]


@pytest.mark.parametrize("as_body", [bytes, io.BytesIO])
@pytest.mark.parametrize(
    ("config", "parameters"),
    [
        ({}, {}),
        ({}, {"ChecksumAlgorithm": "SHA256"}),
        ({"request_checksum_calculation": "when_required"}, {}),
        ({"s3": {"payload_signing_enabled": False}}, {}),
    ],
    ids=str,
)
def test_the_request_is_a_plain_clients(vault, bucket, as_body, config, parameters):
    plain, wrapped = with_client(
        lambda client: plain_and_wrapped_headers(client, bucket, as_body, parameters), config=AioConfig(**config)
    )
    assert plain == wrapped


@pytest.mark.parametrize("signed", [True, False])
def test_the_request_is_a_plain_clients_over_https(tls_server, signed):
    bucket = tls_server.new_bucket()
    pdpstore.init(f"s3://{bucket}", client=tls_server.client())
    plain, wrapped = with_client(
        lambda client: plain_and_wrapped_headers(client, bucket, bytes, {}),
        endpoint_url=tls_server.endpoint,
        verify=tls_server.ca_file,
        config=AioConfig(s3={"payload_signing_enabled": signed}),
    )
    assert plain == wrapped


def test_the_applications_handlers_see_what_they_would_unwrapped(vault, bucket):
    seen = []

    async def upload(client):
        for event in ("before-call", "before-call.s3", "before-call.s3.UploadPart"):
            client.meta.events.register_last(event, note)
        await plain_and_wrapped_headers(client, bucket, bytes, {})

    def note(model, params, **_):
        if model.name == "UploadPart":
            seen.append(sorted(params["headers"]))

    with_client(upload)
    assert seen[:3] == seen[3:]


@pytest.mark.parametrize("wraps", [1, 3])
@pytest.mark.parametrize("as_body", [bytes, io.BytesIO])
def test_a_body_is_hashed_off_the_loop_and_no_more_often(vault, bucket, hashed_on, as_body, wraps):
    async def put(client):
        await client.put_object(Bucket=bucket, Key="a", Body=as_body(BODY))
        plain_hashes = len(hashed_on)
        hashed_on.clear()
        for _ in range(wraps):
            pdpstore.wrap(client)
        await client.put_object(Bucket=bucket, Key="a", Body=as_body(BODY))
        return plain_hashes

    assert with_client(put) == sum(thread.name.startswith("pdpstore-hashing") for thread in hashed_on) == 2
    assert threading.current_thread() not in hashed_on
    assert vault.get("a") == BODY


def test_a_retry_is_signed_again(vault, bucket, s3_server):
    with proxy_for(s3_server.endpoint) as proxy:
        proxy.spoil("PUT", error(500, "InternalError"), times=1, when="/retried")
        with_client(
            lambda client: pdpstore.wrap(client).put_object(Bucket=bucket, Key="retried", Body=io.BytesIO(BODY)),
            endpoint_url=proxy.endpoint,
        )
        assert [
            request.body for request in proxy.requests if request.method == "PUT" and "/retried" in request.target
        ] == [BODY] * 2
    assert vault.get("retried") == BODY


def test_large_and_small_requests_share_a_client_while_the_loops_executor_is_full(vault, bucket):
    bodies = {f"{number}": BODY[number:] if number % 2 else b"small" for number in range(12)}

    async def put_all(client):
        await client.head_bucket(Bucket=bucket)  # a newer aiobotocore needs the executor to load certificates, once
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(1))
        finished = threading.Event()
        blocking = loop.run_in_executor(None, finished.wait, 60)
        pdpstore.wrap(client)
        await asyncio.gather(*(client.put_object(Bucket=bucket, Key=key, Body=body) for key, body in bodies.items()))
        finished.set()
        return await blocking

    assert with_client(put_all)
    assert {key: vault.get(key) for key in bodies} == bodies


class PausingFile(io.BytesIO):
    """Pauses in one read, on one kind of thread, and counts how often it is used afterwards."""

    def __init__(self, content, thread_name):
        super().__init__(content)
        self.thread_name = thread_name
        self.is_paused = threading.Event()
        self.may_go_on = threading.Event()
        self.later_uses = 0

    def read(self, size=-1):
        self.later_uses += self.may_go_on.is_set()
        piece = super().read(size)
        if threading.current_thread().name.startswith(self.thread_name):
            self.is_paused.set()
            self.may_go_on.wait(30)
        return piece

    def seek(self, *arguments):
        self.later_uses += self.may_go_on.is_set()
        return super().seek(*arguments)


@pytest.mark.parametrize("thread_name", ["pdpstore-async", "pdpstore-hashing"])
def test_a_cancelled_put_sends_nothing_and_leaves_the_file_alone(vault, bucket, s3, thread_name, monkeypatch):
    file = PausingFile(BODY, thread_name)
    workers = ThreadPoolExecutor(thread_name_prefix="pdpstore-async")
    hashers = ThreadPoolExecutor(thread_name_prefix="pdpstore-hashing")

    async def cancel(client):
        with monkeypatch.context() as patch:
            patch.setattr("pdpstore_adapters.wrapper.async_bridge._workers", lambda _: workers)
            patch.setattr(async_hashing, "_hashers", lambda _: hashers)
            task = asyncio.create_task(pdpstore.wrap(client).put_object(Bucket=bucket, Key="cancelled", Body=file))
            assert await asyncio.to_thread(file.is_paused.wait, 30)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            file.may_go_on.set()
            for threads in (workers, hashers):
                await asyncio.to_thread(threads.shutdown)
        await client.put_object(Bucket=bucket, Key="next", Body=BODY)

    with_client(cancel)
    assert file.later_uses == 0
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket, Prefix="cancelled")
    assert vault.get("next") == BODY
    assert vault.audit(full=True).verdict == "intact"


def test_an_sdk_without_these_steps_hashes_on_the_loop(vault, bucket, hashed_on, monkeypatch):
    async def put(client):
        signer = client._request_signer
        sign = signer.sign
        signer.sign = lambda *arguments, **options: sign(*arguments, **options)  # no longer a coroutine function
        await pdpstore.wrap(client).put_object(Bucket=bucket, Key="a", Body=BODY)

    monkeypatch.setattr(async_hashing, "httpchecksum", SimpleNamespace())
    with_client(put)
    assert hashed_on.count(threading.current_thread()) == 2
    assert vault.get("a") == BODY
