"""Fixtures for all tests. No test sees the user's keys or AWS configuration, or reaches past loopback."""

import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.harness.proxy import proxy_for
from tests.harness.servers import HOW_TO_GET_MINIO, Server, best_server, has_real_server, minio_server, new_session

pytest.register_assert_rewrite("pdpstore_adapters.contract")

# A background job starts with Ctrl-C ignored, and would hand that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# These need their own tox environments, which name them on the command line.
collect_ignore = [
    "asynchronous",
    "released",
    "second_verifier",
    "serverless",
    "adapters/stores/test_ceph.py",
    "adapters/wrapper/test_recipes.py",
]

NEEDS_MINIO = "needs a real S3 server"
SLOW_ON_S3 = {"adopt", "cluster", "crashes", "edit", "gc", "history", "home", "teams", "watch"}
SLOW_FILES_ON_S3 = {
    "test_accept.py",
    "test_lying_store.py",
    "test_open_findings.py",
    "test_verdicts.py",
    "test_walks.py",
}
SLOW_FILES_NEEDING_S3 = {
    "test_buckets.py",
    "test_dropped_writes.py",
    "test_hosts_word.py",
    "test_ignored_deletes.py",
    "test_lying_transfers.py",
    "test_made_once.py",
    "test_pending_findings.py",
    "test_places.py",
    "test_refusals.py",
    "test_sites_and_teams.py",
    "test_torn_transfers.py",
}

settings.register_profile(
    "pdpstore",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("pdpstore")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """To keep the default run short, these subjects take it in a folder, and go to the S3 server in the slow run."""
    for item in items:
        on_s3 = hasattr(item, "callspec") and item.callspec.params.get("place") == "s3"
        if on_s3 and (item.path.parent.name in SLOW_ON_S3 or item.path.name in SLOW_FILES_ON_S3):
            item.add_marker(pytest.mark.slow)
        if "s3_server" in item.fixturenames and item.path.name in SLOW_FILES_NEEDING_S3:
            item.add_marker(pytest.mark.slow)
        if "s3_server" in item.fixturenames or on_s3:
            item.add_marker(pytest.mark.s3)
        if "tls_server" in item.fixturenames:
            item.add_marker(pytest.mark.real_server)
        if item.get_closest_marker("real_server") and not has_real_server():
            item.add_marker(pytest.mark.skip(reason=NEEDS_MINIO))


def pytest_terminal_summary(terminalreporter):
    left_out = sum(NEEDS_MINIO in str(report.longrepr) for report in terminalreporter.stats.get("skipped", ()))
    if left_out:
        terminalreporter.write_line(f"{left_out} tests were left out: they need the MinIO server. {HOW_TO_GET_MINIO}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A back end that is skipped has not been tested, so a run that requires the back ends fails."""
    report = yield
    on_back_end = item.get_closest_marker("real_server") or item.path.parent.name == "stores"
    if report.skipped and on_back_end and not hasattr(report, "wasxfail") and os.environ.get("PDPSTORE_TEST_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"A back end's test was skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def dead_endpoint():
    """A loopback port that is held but never listened on, so that connections to it are refused."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(scope="session", autouse=True)
def _isolated_session(dead_endpoint, tmp_path_factory):
    """Covers fixtures of wider scope than a test, too."""
    nowhere = tmp_path_factory.mktemp("user")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "MINIO_", "PDPSTORE_")) and not name.startswith("PDPSTORE_TEST_"):
                patch.delenv(name)
        patch.setenv("PDPSTORE_KERNEL", os.environ.get("PDPSTORE_TEST_KERNEL", ""))
        for name, value in Server(dead_endpoint).environment.items():
            patch.setenv(name, value)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG", "PDPSTORE_HOME"):
            patch.setenv(name, str(nowhere / name.lower()))
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # or each of hundreds of processes compiles it all
        for name in ("no_proxy", "NO_PROXY"):
            patch.setenv(name, ",".join(filter(None, ["127.0.0.1,localhost", os.environ.get(name)])))
        yield


@pytest.fixture(autouse=True)
def _isolated_test(monkeypatch):
    """The home lies outside `tmp_path`, which many tests use as a vault or compare whole."""
    with tempfile.TemporaryDirectory(prefix="pdpstore-test-", ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("PDPSTORE_HOME", str(Path(folder) / "home"))
        yield


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The running server whose URL is in PDPSTORE_TEST_SERVER; otherwise one that is started for this process."""
    if named := os.environ.get("PDPSTORE_TEST_SERVER"):
        yield Server(named)
        return
    directory = tmp_path_factory.mktemp("server")
    with best_server(directory) as server:
        yield server
    shutil.rmtree(directory, ignore_errors=True)


@pytest.fixture(scope="session")
def tls_server(tmp_path_factory):
    """MinIO over HTTPS, which it requires for customer-provided encryption keys."""
    with minio_server(tmp_path_factory.mktemp("tls-server"), tls=True) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A plain client on the S3 server, at which the environment now points too."""
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    client = s3_server.client()
    yield client
    client.close()


@pytest.fixture
def bucket(s3, s3_server):
    """The name of a fresh bucket on the S3 server."""
    return s3_server.new_bucket()


@pytest.fixture
def moto_s3(monkeypatch):
    """A plain client inside moto's mock, which answers only for AWS's own host names."""
    from moto import mock_aws

    monkeypatch.delenv("AWS_ENDPOINT_URL")
    with mock_aws():
        yield new_session().client("s3")


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path):
    """Where a vault can be made: a folder that does not exist yet, and a prefix on the S3 server."""
    if request.param == "folder":
        return str(tmp_path / "vault")
    return f"s3://{request.getfixturevalue('bucket')}/vault"


@pytest.fixture
def relay(s3, s3_server, monkeypatch):
    """A proxy that can spoil replies. Clients that are made later go through it, and do not retry."""
    with proxy_for(s3_server.endpoint) as made:
        monkeypatch.setenv("AWS_ENDPOINT_URL", made.endpoint)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        yield made
