"""Blocks are verified on the event loop. That must change no byte, and must never make the loop wait for the store."""

import asyncio
import random
import threading
from dataclasses import replace

import pytest
from aiobotocore.session import get_session
from botocore.httpsession import URLLib3Session

import pdpstore
from pdpstore_adapters.wrapper.async_bodies import BlockingBody
from tests.harness.support import BLOCK, data, flip

pytestmark = pytest.mark.s3

BLOCKS = 200
CONTENT = data(BLOCKS * BLOCK - 5)


@pytest.fixture
def vault(bucket, relay):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("a", CONTENT)
    return vault


@pytest.fixture(autouse=True)
def no_blocking_request_on_the_loop(monkeypatch):
    send = URLLib3Session.send
    on_loop = []

    def watched(session, request):
        if asyncio._get_running_loop():
            on_loop.append(request.url)
        return send(session, request)

    monkeypatch.setattr(URLLib3Session, "send", watched)
    yield
    assert on_loop == []


def with_body(bucket, work, **parameters):
    async def main():
        async with get_session().create_client("s3") as client:
            answer = await pdpstore.wrap(client).get_object(**{"Bucket": bucket, "Key": "a"} | parameters)
            async with answer["Body"] as body:
                return await work(body)

    return asyncio.run(main())


async def until_it_fails(body):
    pieces = []
    try:
        while piece := await body.read(1000):
            pieces.append(piece)
    except Exception as error:
        with pytest.raises(type(error)):
            await body.read(1000)
        return b"".join(pieces), error
    return b"".join(pieces), None


def test_any_range_of_an_edited_object_is_read_in_pieces_of_any_size(vault, bucket):
    chance = random.Random(1)
    content = bytearray(CONTENT)
    for at in (3 * BLOCK + 1, 90 * BLOCK, 150 * BLOCK + 7):
        vault.insert("a", at, data(2 * BLOCK + 9), confirm=True)
        content[at:at] = data(2 * BLOCK + 9)

    async def in_pieces(body):
        pieces = []
        while piece := await body.read(chance.randint(1, 2 * BLOCK)):
            pieces.append(piece)
        return b"".join(pieces)

    assert with_body(bucket, in_pieces) == content
    for _ in range(5):
        first, last = sorted(chance.sample(range(len(content)), 2))
        assert with_body(bucket, in_pieces, Range=f"bytes={first}-{last}") == content[first : last + 1]


def test_a_sound_object_takes_no_worker_for_each_block(vault, bucket, monkeypatch):
    from_workers = []
    is_sound = pdpstore.vault.block_stream.is_sound

    def watched(*arguments):
        from_workers.append(threading.current_thread() is not threading.main_thread())
        return is_sound(*arguments)

    monkeypatch.setattr("pdpstore.vault.block_stream.is_sound", watched)
    assert with_body(bucket, until_it_fails) == (CONTENT, None)
    assert from_workers == [True] + [False] * (BLOCKS - 1)


@pytest.mark.parametrize("bad_block", [1, 100, BLOCKS - 1])
def test_a_read_ends_just_before_a_bad_block(vault, bucket, bad_block):
    flip(vault.place, "a", bad_block * BLOCK + 1)
    received, error = with_body(bucket, until_it_fails)
    assert received == CONTENT[: bad_block * BLOCK]
    assert isinstance(error, pdpstore.IntegrityError)


@pytest.mark.parametrize("cut_at", [100 * BLOCK, 100 * BLOCK + 1])
def test_a_body_that_is_cut_does_not_pass_for_whole(vault, bucket, relay, cut_at):
    def cut(request):
        reply = request.forward()
        return reply if ".pdpstore" in request.target else replace(reply, cut_at=cut_at)

    relay.spoil("GET", cut, when=f"{bucket}/a")
    try:
        received, error = with_body(bucket, until_it_fails)
    except Exception as at_once:  # aiohttp reports the cut ahead of the bytes that it has buffered
        received, error = b"", at_once
    assert error
    assert received == CONTENT[: min(len(received), 100 * BLOCK)]


def test_a_mirror_takes_over_off_the_loop(bucket, s3_server):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[f"s3://{s3_server.new_bucket()}"])
    vault.put("a", CONTENT)
    flip(vault.place, "a", 100 * BLOCK)
    with pytest.warns(pdpstore.StoreWarning, match="is read from"):
        assert with_body(bucket, until_it_fails) == (CONTENT, None)


def test_no_read_goes_on_after_one_that_was_cancelled(vault, bucket):
    vault.put("a", data(4000 * BLOCK))

    async def cancel_a_read(body):
        reading = asyncio.ensure_future(body.read())
        while not body.tell():
            await asyncio.sleep(0)
        reading.cancel()
        await asyncio.wait([reading])
        with pytest.raises(ValueError, match="cancelled"):
            await body.read()

    with_body(bucket, cancel_a_read)


def test_a_body_that_is_closed_after_a_cancelled_read_closes_its_reply(vault, bucket, s3, monkeypatch):
    async def cancel_a_read(body):
        await body.read(len(CONTENT) * 100)
        reading = asyncio.create_task(body.read())
        while not body._has_worker:
            await asyncio.sleep(0)
        reading.cancel()
        await asyncio.wait([reading])
        body.close()
        return closed.count(body._received)

    closed = []
    close = BlockingBody.close
    monkeypatch.setattr(BlockingBody, "close", lambda received: closed.append(received) or close(received))
    s3.put_object(Bucket=bucket, Key="u", Body=CONTENT * 40)
    with pytest.warns(pdpstore.UntrackedWarning):
        assert with_body(bucket, cancel_a_read, Key="u")
