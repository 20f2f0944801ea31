import re
import subprocess
import sys
from pathlib import Path

import pytest

import pdpstore
from tests.harness.support import findings, statuses


def test_the_host_keeps_metadata_near_s3s_limit(pdpstore_s3, pdpstore_bucket, pdpstore_vault, pdpstore_host):
    metadata = {"long": "x" * 2040}
    pdpstore_s3.put_object(Bucket=pdpstore_bucket, Key="a", Body=b"abc", Metadata=metadata)
    before = pdpstore_host.snapshot()
    pdpstore_host.corrupt("a")
    assert pdpstore_vault.audit().verdict == "damaged"
    pdpstore_host.roll_back(before, "a")
    answer = pdpstore_s3.get_object(Bucket=pdpstore_bucket, Key="a")
    assert (answer["Body"].read(), answer["Metadata"]) == (b"abc", metadata)


def test_a_corrupted_object_fails_reads_and_audits(pdpstore_s3, pdpstore_bucket, pdpstore_vault, pdpstore_host):
    pdpstore_s3.put_object(Bucket=pdpstore_bucket, Key="a", Body=bytes(5000))
    assert pdpstore_vault.audit().verdict == "intact"
    pdpstore_host.corrupt("a", at=4096)
    with pytest.raises(pdpstore.IntegrityError):
        pdpstore_s3.get_object(Bucket=pdpstore_bucket, Key="a")["Body"].read()
    assert findings(pdpstore_vault.audit()) == [("a", "corrupt", [(4096, 5000)])]


def test_objects_and_whole_buckets_can_be_rolled_back(pdpstore_vault, pdpstore_host):
    assert list(pdpstore_vault.list()) == []
    pdpstore_vault.put("a", b"old")
    before = pdpstore_host.snapshot()
    pdpstore_vault.put("a", b"new")
    pdpstore_host.roll_back(before, "a")
    assert statuses(pdpstore_vault.audit()) == {"a": "rolled-back"}
    pdpstore_host.roll_back(before)
    assert statuses(pdpstore_vault.audit())[""] == "rolled-back"  # the log itself


def test_damage_that_cannot_be_done_is_an_error(pdpstore_vault, pdpstore_host):
    pdpstore_vault.put("empty", b"")
    with pytest.raises(pdpstore.UsageError):
        pdpstore_host.corrupt("empty")
    with pytest.raises(pdpstore.NotFound):
        pdpstore_host.drop("mistyped")


def test_loading_the_plugin_imports_nothing_heavy():
    program = "import sys, pdpstore_adapters.pytest_plugin; print({'boto3', 'moto', 'numpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.slow
def test_the_manuals_examples_pass_as_a_users_own_tests(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "testing.md").read_text(encoding="utf-8")
    (tmp_path / "test_mine.py").write_text("\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.M | re.S)))
    ran = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0 and "4 passed" in ran.stdout, ran.stdout
