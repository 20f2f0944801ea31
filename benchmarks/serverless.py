"""Audits through the Lambda bundle, under awslambdaric. PDPSTORE_TEST_LAMBDA_PYTHON names a Python that has that."""

import os
import statistics
import tempfile
from pathlib import Path

import psutil

import pdpstore
from benchmarks.measuring import MIB, show
from pdpstore.util.threads import parallel_map
from tests.harness.proxy import proxy_for
from tests.harness.servers import minio_server
from tests.serverless.deployment import Deployment

DOLLARS_A_GB_SECOND = 0.0000166667
MEMORY_GB = 1769 / 1024


def measure(quick: bool = False) -> dict[str, float]:
    count = 2000 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder, minio_server(Path(folder, "server")) as server:
        os.environ.update(server.environment | {"PDPSTORE_HOME": f"{folder}/home"})
        places = [f"s3://{server.new_bucket()}" for _ in range(2)]
        large, many = map(pdpstore.init, places)
        large.put("large", os.urandom((32 if quick else 512) * MIB))
        client = server.client()
        list(
            parallel_map(
                lambda n: client.put_object(Bucket=many.place[5:], Key=f"{n % 100}/{n}", Body=b"x"), range(count), 8
            )
        )
        many.adopt()
        grants = [vault.grant(pdpstore.identity(home=f"{folder}/auditor")) for vault in (large, many)]
        deployed = Deployment(server, places, Path(folder))
        with proxy_for(server.endpoint) as proxy, deployed.cold(proxy.endpoint) as function:

            def audit(grant: str) -> tuple[float, ...]:
                proxy.reset()
                function.invocations.clear()
                before = sum(psutil.Process(function.pid).cpu_times()[:2])
                (report,) = pdpstore.audit_grants([grant], prover=function.url, home=f"{folder}/auditor")
                if report.verdict != "intact":
                    raise RuntimeError(report)
                cpu = sum(psutil.Process(function.pid).cpu_times()[:2]) - before
                lists = sum("list-type" in request.target for request in proxy.requests)
                billed = sum(one.seconds for one in function.invocations)
                return cpu, billed, len(function.invocations), len(proxy.requests) - lists, lists, report.bytes_read

            cpu, billed, invocations, gets, lists, read = map(
                statistics.median, zip(*map(audit, [grants[0]] * 5), strict=True)
            )
            audit(grants[1])
            parts = [one for one in function.invocations if one.path.endswith("sweep-part")]
    dollars = billed * MEMORY_GB * DOLLARS_A_GB_SECOND + invocations * 2e-7 + (gets * 0.0004 + lists * 0.005) / 1000
    return {
        "unzipped_mb": deployed.bundle.unzipped_bytes / 1e6,
        "audit_cpu_seconds": cpu,
        "audit_billed_seconds": billed,
        "audit_invocations": invocations,
        "audit_requests": gets + lists,
        "audit_dollars": dollars,
        "audit_mb_read": read / 1e6,
        "egress_dollars": read / 2**30 * 0.09,
        "swept_objects": count,
        "sweep_requests": len(parts),
        "sweep_longest_seconds": max(one.seconds for one in parts),
        "sweep_largest_bytes": max(one.largest_payload for one in function.invocations),
    }


if __name__ == "__main__":
    show(measure)
