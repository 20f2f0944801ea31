"""Whatever the store shows at a key from one request to the next, an acknowledged change retires the older write."""

import os
import random
from contextlib import suppress

import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.vault.delete import Deletion
from pdpstore_adapters.bucket import client
from tests.harness.adoption import die_before_commit_with
from tests.harness.audits import Clock
from tests.harness.support import BLOCK, upload_in_parts
from tests.lying.host import Store

FIRST, LAST = map(int, os.environ.get("PDPSTORE_TEST_SEEDS", "0:12").split(":"))
WHERE = {"Bucket": "shifting", "Key": "a"}
OLD = b"old"
CHANGES = {
    "put": lambda s3, vault: s3.put_object(**WHERE, Body=b"new"),
    "parts": lambda s3, vault: upload_in_parts(s3, *WHERE.values(), [b"new"]),
    "others' parts": lambda s3, vault: complete_others_upload(s3),
    "copy": lambda s3, vault: s3.copy_object(**WHERE, CopySource="shifting/source"),
    "delete": lambda s3, vault: s3.delete_object(**WHERE),
    "batch delete": lambda s3, vault: s3.delete_objects(Bucket="shifting", Delete={"Objects": [{"Key": "a"}]}),
    "append": lambda s3, vault: vault.append("a", b"er"),
    "move onto": lambda s3, vault: vault.move("source", "a"),
    "move away": lambda s3, vault: vault.move("a", "elsewhere"),
}


def complete_others_upload(s3):
    other = Store().boto3()
    upload = WHERE | {"UploadId": other.create_multipart_upload(**WHERE)["UploadId"]}
    part = {"PartNumber": 1, "ETag": other.upload_part(**upload, PartNumber=1, Body=b"new")["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})


class ShiftingStore(Store):
    """Calls `before` ahead of each request. Clients from `direct` bypass that."""

    def __init__(self):
        super().__init__()
        self.before = lambda: None
        self.direct = Store().boto3()

    def answer(self, method, url, headers, body):
        self.before()
        return super().answer(method, url, headers, body)

    def held(self):
        found = self.direct.get_object(**WHERE)
        return {"Body": found["Body"].read(), "Metadata": found["Metadata"]}

    def show(self, held):
        self.direct.put_object(**WHERE, **held) if held else self.direct.delete_object(**WHERE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("seed", range(FIRST, LAST))
@pytest.mark.parametrize("change", CHANGES)
def test_the_older_write_is_not_read_after_an_acknowledged_change(change, seed, moto_s3, monkeypatch):
    def shift():
        if chance.random() < restlessness:
            store.show(chance.choice(objects))
        if chance.random() < 0.15:
            clock.ahead += 64

    monkeypatch.setattr(client, "FIRST_PAUSE", 0)
    chance = random.Random(f"{change} {seed}")
    restlessness = chance.choice([0.2, 0.5, 1]) if seed else 0
    clock = Clock(monkeypatch)
    store = ShiftingStore()
    store.direct.create_bucket(Bucket="shifting")
    vault = pdpstore.init("s3://shifting", block_size=BLOCK, client=store.boto3())
    vault.put("source", b"new")
    vault.put("a", OLD)
    old = store.held()
    die_before_commit_with(vault._handle.fresh(), "a", b"lost")
    objects = [old, old, None, {"Body": b"foreign"}, store.held()]
    store.show(old)
    if seed % 2:  # as a crashed delete leaves it
        Deletion(vault._handle, ["a"])

    store.before = shift
    try:
        CHANGES[change](pdpstore.wrap(store.boto3(), strict=True), vault)
    except (pdpstore.Error, ClientError):
        assert restlessness
        return
    store.before = lambda: None
    store.show(old)
    clock.ahead += 3600
    reader = pdpstore.open(vault.place, client=store.direct, strict=True)
    with suppress(pdpstore.Error):
        reader.sync()
    with pytest.raises(pdpstore.Error):
        reader.get("a")
