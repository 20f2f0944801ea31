"""Adoption and full audits on Dask."""

import shutil
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from msgspec import structs

from pdpstore.adopt.options import AdoptOptions
from pdpstore.audit.options import AuditOptions
from pdpstore.cluster import dask_workers, full_audit
from pdpstore.errors import UsageError
from pdpstore.operations.run_audits import audit_vault
from pdpstore.protocol.messages import Response
from pdpstore.prover import digest_check
from pdpstore.records.codec import from_file, to_file
from pdpstore.verifier.journal import Journal
from pdpstore.verifier.open_findings import Finding, Memory, OpenFinding
from tests.harness.adoption import FILES, dask_cluster, many, planted
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of

distributed = pytest.importorskip("distributed")

FULL = AuditOptions(full=True)


@pytest.fixture(scope="module")
def scheduler():
    """Real Dask over loopback, but in this process, where a test can see what its workers are given."""
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, worker_dashboard_address="127.0.0.1:0",
    ) as local:  # fmt: skip
        yield local.scheduler_address


def test_a_cluster_finds_what_a_local_run_finds(place, scheduler):
    planted(place, FILES | {"large": data(300 * BLOCK)})
    assert cli("adopt", place, "--scheduler", scheduler, "--json").json["adopted"] == 5
    ran = cli("audit", place, "--full", "--scheduler", scheduler, "--json")
    assert (ran.code, ran.json["blocks_checked"]) == (0, 306)
    flip(place, "large", 0, 200 * BLOCK)
    spread = full_audit.audit_full(handle_of(place), FULL, scheduler).report
    rotten = ("large", "corrupt", [(0, BLOCK), (200 * BLOCK, 201 * BLOCK)])
    rewritten = ("large", "changed", [(0, 300 * BLOCK)])  # S3 gives the damaged object a new ETag
    assert findings(spread) == [rewritten if str(place).startswith("s3://") else rotten]
    assert findings(spread) == findings(audit_vault(handle_of(place), FULL))


def test_workers_check_digests_and_prove_only_a_sample(tmp_path, scheduler, monkeypatch):
    planted(tmp_path, {"large": data(900 * BLOCK)}).adopt()
    sound = []
    check_digest = digest_check.check_digest
    monkeypatch.setattr(digest_check, "check_digest", lambda *block: sound.append(block[0]) or check_digest(*block))
    flip(tmp_path, "large", 0, 899 * BLOCK)
    report = full_audit.audit_full(handle_of(tmp_path), FULL, scheduler).report
    assert findings(report) == [("large", "corrupt", [(0, BLOCK), (899 * BLOCK, 900 * BLOCK)])]
    assert (report.blocks_checked, 400 < len(sound) < 900) == (900, True)


def test_a_cluster_reports_the_finding_of_a_mirror_that_a_rollback_has_dropped(tmp_path, scheduler):
    planted(tmp_path, {"large": data(300 * BLOCK)}).adopt()
    handle = handle_of(tmp_path)
    at_mirror = OpenFinding(Finding("large", "corrupt", [(0, BLOCK)], "", "mirror"), 1, 1)
    Journal(handle.home, handle.vault, "mirror").keep(Memory({at_mirror.name: at_mirror}))
    verdicts = [cli("audit", tmp_path, "--full", "--scheduler", scheduler, "--json").json["verdict"] for _ in range(2)]
    assert verdicts == ["damaged", "intact"]  # the first hands the finding to the second, which finds the block sound


def test_provers_get_no_secret_and_are_not_believed(tmp_path, scheduler, monkeypatch):
    planted(tmp_path, {"large": data(130 * BLOCK)}).adopt()
    follow = dask_workers.WorkerVault.follow
    keys = []
    prover_at = full_audit._prover_at
    monkeypatch.setattr(dask_workers.WorkerVault, "follow", lambda self: keys.append(self.key) or follow(self))

    class Liar:
        def __init__(self, *arguments):
            self.honest = prover_at(*arguments)

        cache_clear = prover_at.cache_clear

        def exchange(self, route, request):
            reply = from_file(self.honest.exchange(route, request), Response, "")
            return to_file(structs.replace(reply, proofs=(reply.proofs[0][:-1] + bytes([reply.proofs[0][-1] ^ 1]),)))

    monkeypatch.setattr(full_audit, "_prover_at", Liar)
    assert full_audit.audit_full(handle_of(tmp_path), FULL, scheduler).report.verdict != "intact"
    assert keys and all(key.secret is None for key in keys)


def test_a_worker_that_lacks_the_vault_is_no_damage(tmp_path, scheduler, monkeypatch):
    vault = planted(tmp_path / "vault")
    to = dask_workers.WorkerVault.to
    vault.adopt(include=["one"])
    monkeypatch.setattr(dask_workers.WorkerVault, "to", lambda *given: replace(to(*given), records=str(tmp_path)))
    for command in (["adopt"], ["audit", "--full"]):
        ran = cli(*command, tmp_path / "vault", "--scheduler", scheduler)
        assert ran.code == 2 and "same mounts" in ran.err


def test_a_worker_whose_mount_is_empty_does_not_pass_for_a_deletion(tmp_path, scheduler, monkeypatch):
    planted(tmp_path / "vault", records=tmp_path / "records")
    (tmp_path / "empty").mkdir()
    to = dask_workers.WorkerVault.to
    monkeypatch.setattr(
        dask_workers.WorkerVault, "to", lambda *given: replace(to(*given), place=str(tmp_path / "empty"))
    )
    ran = cli("adopt", tmp_path / "vault", "--scheduler", scheduler)
    assert ran.code == 2 and "same mounts" in ran.err


def test_the_secret_goes_only_over_tls_or_loopback():
    """AuditOptions connect to nothing."""
    for address in ("tls://scheduler.invalid:1", "tcp://127.0.0.1:1", "localhost:1", "tcp://[::1]:1"):
        assert AdoptOptions(scheduler=address).scheduler == address
    for address in ("tcp://scheduler.invalid:1", "192.0.2.1:1", "tcp://127.0.0.1.invalid:1", "tcp://[", ""):
        with pytest.raises(UsageError, match="tls://"):
            AdoptOptions(scheduler=address)


def test_no_scheduler_is_one_clear_error(tmp_path, monkeypatch):
    planted(tmp_path)
    monkeypatch.setattr(dask_workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        ran = cli("adopt", tmp_path, "--scheduler", f"tcp://127.0.0.1:{port}")
        assert ran.code == 3 and "no Dask scheduler" in ran.err
        assert cli("adopt", tmp_path, "--scheduler", f"nonsense://127.0.0.1:{port}").code == 2


@pytest.mark.slow
def test_missing_tls_settings_are_one_message_and_a_clean_exit(tmp_path):
    planted(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as held:
        address = f"tls://127.0.0.1:{held.getsockname()[1]}"
        command = [sys.executable, "-m", "pdpstore", "adopt", tmp_path, "--scheduler", address]
        ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ran.returncode == 2 and "TLS" in ran.stderr and len(ran.stderr.splitlines()) == 1


def killing(worker):
    def progress(done, total):
        if done >= total / 3 > 0:
            worker.kill()

    return progress


@pytest.mark.slow
def test_real_workers_with_one_killed_half_way_give_the_local_result(tmp_path, monkeypatch):
    monkeypatch.setattr("pdpstore.audit.budget._BYTES_AT_ONCE", 200 * BLOCK)
    there = tmp_path / "there"
    here = tmp_path / "here"
    vault = planted(there, many(4000) | {"large": data(500 * BLOCK)})
    shutil.copytree(there, here, ignore=shutil.ignore_patterns(".pdpstore"))
    local = planted(here, {})
    local.adopt()
    for name in ("adopt", "audit"):
        (tmp_path / name).mkdir()
    with dask_cluster(tmp_path / "adopt", 2) as (address, workers):
        assert vault.adopt(scheduler=address, progress=killing(workers[0])).adopted == 4001
        assert [worker.poll() is None for worker in workers] == [False, True]
    assert [(one.key, one.size) for one in vault.list()] == [(one.key, one.size) for one in local.list()]
    for place in (there, here):
        flip(place, "large", 499 * BLOCK)
        (place / "d3/00003").unlink()
    with dask_cluster(tmp_path / "audit", 2) as (address, workers):
        report = full_audit.audit_full(handle_of(there), FULL, address, killing(workers[0])).report
        assert [worker.poll() is None for worker in workers] == [False, True]
    expected = local.audit(full=True)
    assert (findings(report), report.blocks_checked) == (findings(expected), expected.blocks_checked)
    assert (len(report.findings), report.blocks_checked) == (2, 4500)
