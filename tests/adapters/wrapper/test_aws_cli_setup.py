"""`setup-aws-cli`, with version 1 from the test extra and version 2 from conda-forge."""

import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, data

pytestmark = [pytest.mark.s3, pytest.mark.slow]

PROGRAMS = {"1": str(Path(sysconfig.get_path("scripts"), "aws")), "2": os.environ.get("PDPSTORE_TEST_AWS_CLI_2")}


@pytest.mark.parametrize("version", PROGRAMS)
def test_a_sync_keeps_the_records_and_leaves_the_vault_intact(bucket, tmp_path, monkeypatch, version):
    aws = PROGRAMS[version] or pytest.skip("PDPSTORE_TEST_AWS_CLI_2 does not name the AWS CLI, version 2")
    (tmp_path / "config").write_text("[default]\ns3 =\n  preferred_transfer_client = crt\n" * (version == "2"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("stale", b"x")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/large").write_bytes(data(9 << 20))
    configured = cli("setup-aws-cli", "--aws", aws)
    assert (configured.code, f"AWS CLI {version}." in configured.out) == (0, True), configured.err
    subprocess.run([aws, "s3", "sync", "--delete", tmp_path / "folder", vault.place], check=True)
    assert [found.key for found in vault.list()] == ["large"]
    assert vault.audit().verdict == "intact"


def test_a_cli_that_ignores_the_plugin_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    (tmp_path / "aws").write_text("#!/bin/sh\necho aws-cli/1.0.0 Python/3.11.0\n")
    (tmp_path / "aws").chmod(0o755)
    refused = cli("setup-aws-cli", "--aws", tmp_path / "aws")
    assert (refused.code, "does not load" in refused.err) == (2, True)
