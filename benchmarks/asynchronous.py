"""A wrapped aiobotocore client against a plain one. It needs an environment with the `async` extra."""

import asyncio
import os
import statistics
import tempfile
import time
from pathlib import Path

from aiobotocore.session import get_session

import pdpstore
from benchmarks.measuring import MIB, show
from tests.harness.servers import minio_server

PART = 8 * MIB
BODY = os.urandom(PART)


async def _upload(client, bucket: str, parts: int) -> None:
    upload = {"Bucket": bucket, "Key": "large"}
    upload["UploadId"] = (await client.create_multipart_upload(**upload))["UploadId"]
    turns = asyncio.Semaphore(4)

    async def send(number: int) -> dict:
        async with turns:
            return {
                "PartNumber": number,
                "ETag": (await client.upload_part(**upload, PartNumber=number, Body=BODY))["ETag"],
            }

    sent = await asyncio.gather(*map(send, range(1, parts + 1)))
    await client.complete_multipart_upload(**upload, MultipartUpload={"Parts": sent})


async def _download(client, bucket: str, parts: int) -> None:
    body = (await client.get_object(Bucket=bucket, Key="large"))["Body"]
    if sum([len(chunk) async for chunk in body.iter_chunks(MIB)]) != parts * PART:
        raise RuntimeError("the download is not whole")


async def _timed(work) -> tuple[float, float]:
    """Its seconds, and the longest that the event loop was late meanwhile."""
    task = asyncio.ensure_future(work)
    began = time.perf_counter()
    stall = 0.0
    while not task.done():
        asleep = time.perf_counter()
        await asyncio.sleep(0.002)
        stall = max(stall, time.perf_counter() - asleep - 0.002)
    await task
    return time.perf_counter() - began, stall


async def _compare(buckets: dict[str, str], parts: int) -> dict[str, float]:
    runs: dict[str, list[tuple[float, float]]] = {}
    for _ in range(3):
        for name, bucket in buckets.items():
            async with get_session().create_client("s3") as client:
                client = pdpstore.wrap(client) if name == "wrapped" else client
                for step in (_upload, _download):
                    runs.setdefault(name + step.__name__, []).append(await _timed(step(client, bucket, parts)))
    figures = {f"{name}_seconds": statistics.median(seconds for seconds, _ in costs) for name, costs in runs.items()}
    return figures | {f"{name}_stall_ms": 1000 * max(stall for _, stall in costs) for name, costs in runs.items()}


def measure(quick: bool = False) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, minio_server(Path(folder, "server")) as server:
        os.environ.update(server.environment | {"PDPSTORE_HOME": f"{folder}/home"})
        buckets = {name: server.new_bucket() for name in ("plain", "wrapped")}
        pdpstore.init(f"s3://{buckets['wrapped']}")
        return asyncio.run(_compare(buckets, 4 if quick else 128))


if __name__ == "__main__":
    show(measure)
