"""The real zip under awslambdaric. `tox -e serverless` makes the Python that it needs."""

import subprocess
import sysconfig
from pathlib import Path

import pytest

import pdpstore
from pdpstore.home.keys import VaultKey
from tests.harness.support import BLOCK, cli, data, flip, host, statuses
from tests.serverless.deployment import Deployment

pytestmark = [pytest.mark.s3, pytest.mark.real_server]


def test_an_auditor_with_only_a_grant_gets_true_verdicts(s3_server, bucket, tmp_path):
    place = f"s3://{bucket}/vault"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("secret-name", data(3000 * BLOCK))
    auditor = tmp_path / "auditor"
    grant = vault.grant(pdpstore.identity(home=auditor))
    deployed = Deployment(s3_server, [place], tmp_path)
    assert deployed.bundle.unzipped_bytes < 200e6
    assert VaultKey.parse((deployed.folder / "pdpstore-vaults.txt").read_text(), "").secret is None
    subprocess.run([Path(sysconfig.get_path("scripts"), "cfn-lint"), deployed.bundle.template], check=True)

    def audit(function, **options):
        return pdpstore.audit_grants([grant], prover=function.url, home=auditor, **options)[0]

    with deployed.cold() as function:
        assert audit(function).verdict == "intact"
        assert cli("prover", place, function.url).code == 0
        assert cli("audit", place, "--json").json["bytes_received"] < 100_000
        flip(place, "secret-name", 7 * BLOCK)
        assert statuses(audit(function, full=True)) == {"secret-name": "changed"}
    for info in list(host(place).list(".pdpstore/")):
        host(place).delete(info.key)
    with deployed.cold() as function:
        assert statuses(audit(function))[""] == "records-damaged"
    log = deployed.log.read_text()
    assert "audit served" in log and "secret-name" not in log
