"""Three kinds of site, each with a prover process: boto3, the minio SDK on a second server, and a folder."""

import contextlib
import os
import socket

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.records.stripes import SHARD_HEADER
from tests.harness.endpoints import serving_process
from tests.harness.servers import best_server
from tests.harness.sites import CONTENTS
from tests.harness.support import BLOCK, cli, flip, host, restore

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")]


@pytest.fixture(scope="module")
def second_server(tmp_path_factory):
    with best_server(tmp_path_factory.mktemp("second")) as server:
        yield server


class Clouds:
    def __init__(self, places, spread, folder, stack):
        self.places = places
        self.spread = spread
        self._folder = folder
        vault = pdpstore.init(places[0], block_size=BLOCK, sites=places[1:], spread=spread)
        for key, content in CONTENTS.items():
            vault.put(key, content)
        self.processes = []
        self.urls = []
        for number in (2, 1, 0):
            peers = [option for url in self.urls for option in ("--peer", url)] if number == 0 else []
            environment = {"PDPSTORE_HOME": str(folder / f"prover{number}")}
            process, url = stack.enter_context(serving_process(places[number], *peers, environment=environment))
            self.processes.insert(0, process)
            self.urls.insert(0, url)
        with self._as_auditor():
            identity = cli("identity").out.strip()
        assert cli("grant", places[0], identity, "--out", folder / "grant").code == 0

    @contextlib.contextmanager
    def _as_auditor(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PDPSTORE_HOME", str(self._folder / "auditor"))
            for name in [name for name in os.environ if "ACCESS_KEY" in name or "SECRET_KEY" in name]:
                patch.delenv(name)
            yield

    def _provers(self, urls):
        return [option for url in urls for option in ("--prover", url)]

    def owners_audit(self):
        return cli("audit", self.places[0], *self._provers(self.urls), "--json").json

    def third_partys_audit(self):
        with self._as_auditor():
            urls = self.urls[:1] if self.spread else self.urls
            return cli("audit", "--grant", self._folder / "grant", *self._provers(urls), "--json").json

    def check_blame_reads_and_repair(self, site, expected):
        report = self.owners_audit()
        assert report["verdict"] == "damaged"
        assert {(found["site"], found["key"], found["status"]) for found in report["findings"]} == {(site, *expected)}
        assert self.third_partys_audit()["verdict"] == "damaged"
        vault = pdpstore.open(self.places[0])
        assert {key: vault.get(key) for key in CONTENTS} == CONTENTS
        assert cli("repair", self.places[0]).code == 0
        assert self.owners_audit()["verdict"] == self.third_partys_audit()["verdict"] == "intact"


@pytest.fixture(params=[None, "2+1"], ids=["mirror", "spread"])
def clouds(request, bucket, second_server, tmp_path):
    second = f"{second_server.endpoint.replace('http', 'minio+http')}/{second_server.new_bucket()}"
    with contextlib.ExitStack() as stack:
        yield Clouds([f"s3://{bucket}", second, str(tmp_path / "folder")], request.param, tmp_path, stack)


def test_each_site_in_turn_is_lost_whole(clouds):
    assert clouds.owners_audit()["proof_bytes"] == (320 if clouds.spread else 3 * 320)
    for place in clouds.places:
        restore(place, {})
        clouds.check_blame_reads_and_repair(place, ("", "records-damaged"))


def test_each_site_in_turn_has_blocks_flipped(clouds):
    for place in clouds.places:
        if clouds.spread:
            largest = max(host(place).list(paths.SHARDS), key=lambda info: info.size)
            flip(place, largest.key, SHARD_HEADER, SHARD_HEADER + 2 * BLOCK)
        else:
            flip(place, "large", 0, 2 * BLOCK)
        clouds.check_blame_reads_and_repair(place, ("large", "corrupt"))


def test_a_prover_that_is_down_is_unreachable_and_the_others_are_audited(clouds):
    clouds.processes[1].terminate()
    clouds.processes[1].wait()
    report = clouds.owners_audit()
    assert [(found["site"], found["status"]) for found in report["findings"]] == [(clouds.places[1], "unreachable")]
    assert report["blocks_checked"] > 0
    assert report["verdict"] == clouds.third_partys_audit()["verdict"] == "inconclusive"


@pytest.mark.parametrize("route", ["join", "first", "second", "third", "sweep"])
def test_a_site_answers_nothing_that_no_auditor_signed(tmp_path, route):
    from tests.harness.endpoints import connect, serving

    pdpstore.init(tmp_path / "a", block_size=BLOCK, sites=[tmp_path / "b"], spread="2+0")
    with serving(tmp_path / "b") as url, connect(url) as connection:
        connection.sendall(f"POST /v1/site/{route} HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n".encode())
        assert connection.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 403"
