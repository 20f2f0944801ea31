"""The manual's recipes for other libraries, and fsspec's own suite on `pdpstore://`."""

import re
from pathlib import Path

import awswrangler
import boto3
import cloudpathlib
import django.conf
import pandas
import pytest
import storages.backends.s3
from django.core.files.base import ContentFile
from fsspec.tests import abstract

import pdpstore
from pdpstore_adapters.fsspec_filesystem import VaultFileSystem
from tests.harness.support import BLOCK


@pytest.mark.s3
def test_django_awswrangler_and_cloudpathlib(bucket):
    page = (Path(__file__).parents[3] / "docs/drop-in.md").read_text("utf-8")
    recipe = re.search(r"## Django.*?```py\n(.*?)```", page, re.DOTALL)[1].replace("photos", bucket)
    django.conf.settings.configure()
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    names = {module.__name__: module for module in (awswrangler, boto3, cloudpathlib, pdpstore, storages)}
    names["frame"] = pandas.DataFrame({"n": [1, 2]})
    exec(recipe, names)
    names["VerifiedStorage"](bucket_name=bucket).save("django.txt", ContentFile(b"x"))
    cloudpathlib.CloudPath(f"s3://{bucket}/path.txt").write_text("x")
    assert [found.key for found in vault.list()] == ["counts.csv", "django.txt", "path.txt"]
    assert vault.verify().untracked == 0


class _InAVault(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, tmp_path_factory):
        vault = pdpstore.init(tmp_path_factory.mktemp("vault"), block_size=BLOCK)
        return VaultFileSystem(vault=vault.place, skip_instance_cache=True)

    @pytest.fixture
    def fs_path(self):
        return "root"

    @pytest.fixture
    def supports_empty_directories(self):
        return False


class TestFsspec(
    _InAVault,
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractPipeTests,
    abstract.AbstractOpenTests,
):
    pass
