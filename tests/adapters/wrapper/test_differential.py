"""Seeded sequences of calls give the same results and errors through a plain and a wrapped client."""

import io
import os
import random

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from tests.adapters.wrapper.conftest import slow
from tests.harness.support import BLOCK

SEEDS = int(os.environ.get("PDPSTORE_TEST_SEEDS", "10"))
KEYS = ["-first", ".hidden", "a", "a.txt", "b/c", "b/d/e", "café +%41", "z"]
SIZES = [0, 1, 100, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, 5 * BLOCK + 17]
VARYING = {"LastModified", "Owner", "Location", "Bucket", "Name", "UploadId", "ExpiresString", "NextContinuationToken"}
VARYING |= {"ContinuationToken", "NextMarker"}
VERSIONS = {"VersionId", "CopySourceVersionId", "DeleteMarkerVersionId", "NextVersionIdMarker", "VersionIdMarker"}


class Side:
    """One client and its bucket. Version ids are numbered in the order in which they first appear."""

    def __init__(self, client, bucket, seed, on_moto):
        self.client = client
        self.bucket = bucket
        self.on_moto = on_moto
        self.chance = random.Random(seed)
        self.versions = []
        self.log = []

    def call(self, operation, **parameters):
        try:
            answer = getattr(self.client, operation)(Bucket=self.bucket, **parameters)
        except ClientError as error:
            about = error.response
            seen = type(error).__name__, error.operation_name, about["Error"]["Code"]
            self.log.append((operation, seen, about["ResponseMetadata"]["HTTPStatusCode"]))
            return {}
        except BotoCoreError as error:
            self.log.append((operation, type(error).__name__))
            return {}
        if operation not in ("get_object", "head_object") and answer.get("VersionId", "null") != "null":
            self.versions.append((parameters["Key"], answer["VersionId"]))
        self.log.append((operation, self.comparable(answer, ranged="Range" in parameters)))
        return answer

    def comparable(self, value, name="", ranged=False):
        if name == "ResponseMetadata":
            return value["HTTPStatusCode"], sorted(h for h in value["HTTPHeaders"] if h.startswith("x-amz-meta-"))
        if name == "Body":
            return value.read()
        if name in ("Marker", "NextMarker"):
            return value.partition("[minio_cache:")[0]  # what follows is random
        if name in VERSIONS:
            return next((at for at, (_, version) in enumerate(self.versions) if version == value), "other")
        if isinstance(value, dict):
            # Unlike S3, moto and SeaweedFS give the whole object's checksum with a range.
            kept = (n for n in value if n not in VARYING and not (ranged and n.startswith("Checksum")))
            return {n: self.comparable(value[n], n) for n in kept}
        if isinstance(value, list):
            items = [self.comparable(item) for item in value]
            return sorted(items, key=repr) if name == "Deleted" else items
        return value

    def key(self):
        return self.chance.choice(KEYS)

    def content(self):
        return self.chance.randbytes(self.chance.choice(SIZES))

    def maybe(self, **options):
        return {name: value for name, value in options.items() if self.chance.random() < 0.25}

    def object(self):
        if self.versions and self.chance.random() < 0.35:
            key, version = self.chance.choice(self.versions[-6:])
            return {"Key": key, "VersionId": version}
        return {"Key": self.key()}

    def range(self):
        first = self.chance.choice(SIZES)
        length = self.chance.choice(SIZES)
        return "bytes=" + self.chance.choice([f"{first}-{first + length}", f"{first}-", f"-{length + 1}"])

    def put(self):
        content = self.content()
        body = self.chance.choice([content, bytearray(content), io.BytesIO(content), content.hex()])
        metadata = self.chance.choice([{"colour": "red"}, {"long": "x" * 1900}])
        options = self.maybe(Metadata=metadata, ContentType="text/plain", IfNoneMatch="*", ChecksumAlgorithm="SHA256")
        self.call("put_object", Key=self.key(), Body=body, **options)

    def get(self):
        self.call("get_object", **self.object())

    def get_range(self):
        self.call("get_object", **self.object(), Range=self.range())

    def get_if(self):
        target = self.object()
        etag = self.call("head_object", **target).get("ETag", '"0"')
        self.call("get_object", **target, **{self.chance.choice(["IfMatch", "IfNoneMatch"]): etag})

    def delete(self):
        self.call("delete_object", **self.object())

    def delete_many(self):
        objects = [{"Key": key} for key in self.chance.sample(KEYS, 2)]
        self.call("delete_objects", Delete={"Objects": objects, **self.maybe(Quiet=True)})

    def copy(self):
        options = self.maybe(MetadataDirective="REPLACE", Metadata={"copied": "yes"})
        self.call("copy_object", Key=self.key(), CopySource={"Bucket": self.bucket, **self.object()}, **options)

    def multipart(self):
        upload = {"Key": self.key()}
        upload["UploadId"] = self.call("create_multipart_upload", **upload)["UploadId"]
        etags = {}
        for number in self.chance.choices([1, 2, 3, 7], k=self.chance.randint(1, 5)):
            if self.chance.random() < 0.6:
                answer = self.call("upload_part", **upload, PartNumber=number, Body=self.content() + b"!")
            else:
                answer = self.copy_part(upload, number)
            etags |= {number: answer["ETag"]} if answer else {}
        # Only moto takes small parts before the last.
        numbers = sorted(number for number in etags if self.chance.random() < 0.85)[: None if self.on_moto else 1]
        parts = {"Parts": [{"PartNumber": number, "ETag": etags[number]} for number in numbers]}
        if not (numbers and self.call("complete_multipart_upload", **upload, MultipartUpload=parts)):
            self.call("abort_multipart_upload", **upload)
        elif self.on_moto:
            self.call("get_object", Key=upload["Key"], PartNumber=self.chance.randint(1, 2))

    def copy_part(self, upload, number):
        source = self.object()
        size = self.call("head_object", **source).get("ContentLength")
        if not size:
            return {}
        first, last = sorted(self.chance.randrange(size) for _ in range(2))
        options = {"CopySourceRange": f"bytes={first}-{last}"} if self.chance.random() < 0.7 else {}
        source = {"Bucket": self.bucket, **source}
        answer = self.call("upload_part_copy", **upload, PartNumber=number, CopySource=source, **options)
        return answer.get("CopyPartResult", {})

    def list(self):
        operation = self.chance.choice(["list_objects_v2", "list_objects"])
        options = self.maybe(Prefix=self.chance.choice([".", "b/", "a"]), Delimiter="/")
        options["MaxKeys"] = self.chance.choice([1, 2, 3, 1000])
        # Bounded, since SeaweedFS garbles a NextMarker with "%" in it and sends even a plain client in circles.
        for _ in range(len(KEYS) + 1):
            if not (page := self.call(operation, **options)).get("IsTruncated"):
                break
            if operation == "list_objects_v2":
                options["ContinuationToken"] = page["NextContinuationToken"]
            else:
                options["Marker"] = page.get("NextMarker") or page["Contents"][-1]["Key"]
        if not self.on_moto:
            self.even_out_pages(self.log)

    @staticmethod
    def even_out_pages(log):
        """SeaweedFS may end a listing with an empty page, and sorts the keys of a versioned bucket page by page."""
        pages = [page for _, page, *_ in log if isinstance(page, dict)]
        if len(pages) == len(log) > 1 and pages[-1].keys().isdisjoint({"Contents", "CommonPrefixes"}):
            log.pop()
            pages[-2]["IsTruncated"] = False
        for page in pages:
            page.get("Contents", []).sort(key=lambda entry: entry["Key"])

    def malformed(self):
        parameters = self.chance.choice([{"Key": ""}, {"Key": 1}, {"Key": "a", "Body": 1}, {"Key": "a", "Nope": 1}])
        self.call("put_object", **parameters)

    def step(self):
        steps = [self.put] * 5 + [self.get, self.get_range, self.copy, self.multipart, self.list, self.delete] * 2
        self.chance.choice([*steps, self.get_range, self.get_if, self.delete_many, self.malformed])()


def compare(app, other_bucket, seed, steps, versioned, on_moto):
    for bucket in (app.bucket, other_bucket) if versioned else ():
        app.plain.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    plain = Side(app.plain, other_bucket, seed, on_moto)
    wrapped = Side(app.s3, app.bucket, seed, on_moto)
    for _ in range(steps):
        plain.step()
        wrapped.step()
        assert wrapped.log == plain.log
        plain.log.clear()
        wrapped.log.clear()
    for side in (plain, wrapped):
        side.call("put_object", Key="last", Body=b"so that there is something to audit")
    listed = app.plain.list_objects_v2(Bucket=other_bucket)["Contents"]
    assert {o.key: o.size for o in app.vault.list()} == {entry["Key"]: entry["Size"] for entry in listed}
    report = app.vault.audit(full=True)
    assert (report.verdict, report.untracked, report.pending) == ("intact", 0, 0), report.findings


@pytest.mark.filterwarnings("error::pdpstore.UntrackedWarning")
@pytest.mark.parametrize("seed", [0, *slow(*range(1, SEEDS))])
def test_a_wrapped_client_answers_as_a_plain_one_on_moto(mocked, seed):
    mocked.plain.create_bucket(Bucket="plain")
    compare(mocked, "plain", seed, 60, versioned=seed % 2, on_moto=True)


@pytest.mark.parametrize("seed", [0, *slow(*range(1, SEEDS))])
def test_a_wrapped_client_answers_as_a_plain_one_on_a_real_server(app, s3_server, seed):
    compare(app, s3_server.new_bucket(), 101 + seed, 60, versioned=not seed % 2, on_moto=False)
