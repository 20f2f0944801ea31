from collections import Counter
from dataclasses import dataclass
from typing import Any

import pytest

import pdpstore
from tests.harness.support import BLOCK


def slow(*values):
    """Parameters that only the slow run takes."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@dataclass
class App:
    """An application's wrapped client, beside a plain one on the same bucket."""

    s3: Any
    plain: Any
    bucket: str
    vault: pdpstore.Vault

    @property
    def place(self):
        return f"s3://{self.bucket}"

    def put(self, key, body, **options):
        return self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, **options)

    def get(self, key, **options):
        return self.s3.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def stored(self, key):
        return self.plain.get_object(Bucket=self.bucket, Key=key)["Body"].read()

    def records(self, folder):
        listed = self.plain.list_objects_v2(Bucket=self.bucket, Prefix=f".pdpstore/{folder}/")
        return [entry["Key"] for entry in listed.get("Contents", [])]

    def assert_intact(self, **objects):
        report = self.vault.audit(blocks=150)
        assert (report.verdict, report.untracked, report.pending) == ("intact", 0, 0), report.findings
        for key, content in objects.items():
            assert self.stored(key) == content
            assert self.vault.get(key) == content

    def watch(self):
        """The requests that the wrapped client sends from now on."""
        requests = Requests()
        self.s3.meta.events.register("before-parameter-build.s3", requests.note)
        return requests


class Requests(list):
    def note(self, params, model, **_):
        self.append((model.name, params.get("Key", ""), params.get("Range")))

    def counted(self):
        return Counter(name for name, key, _ in self if not key.startswith(".pdpstore/pages/"))

    def reads(self):
        return [(key, span) for name, key, span in self if name == "GetObject" and not key.startswith(".pdpstore/")]


@pytest.fixture
def app(s3, s3_server, bucket):
    return App(pdpstore.wrap(s3_server.client()), s3, bucket, pdpstore.init(f"s3://{bucket}", block_size=BLOCK))


@pytest.fixture
def large_app(s3, s3_server, bucket):
    """For parts of 5 MiB, which are slow to tag in blocks of 4 KiB."""
    return App(pdpstore.wrap(s3_server.client()), s3, bucket, pdpstore.init(f"s3://{bucket}", block_size=16 * BLOCK))


@pytest.fixture
def mocked(pdpstore_s3, _pdpstore_plain, pdpstore_bucket, pdpstore_vault, monkeypatch):
    """On moto, with parts of any size."""
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    return App(pdpstore_s3, _pdpstore_plain, pdpstore_bucket, pdpstore_vault)


@pytest.fixture
def tls_app(tls_server):
    """Over HTTPS, for encryption with a customer's key."""
    plain = tls_server.client()
    bucket = tls_server.new_bucket()
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, client=plain)
    return App(pdpstore.wrap(tls_server.client()), plain, bucket, vault)
