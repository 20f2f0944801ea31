import math
import random

import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.prover.prover import Prover
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, data, flip, handle_of

pytestmark = pytest.mark.slow

OBJECTS = 10
BLOCKS_EACH = 100


@pytest.mark.parametrize(
    ("confidence", "audits"), [(0.2, 100), (0.5, 40), pytest.param(0.9, 200, marks=pytest.mark.slow)]
)
def test_the_share_of_audits_that_catch_damage_is_the_confidence(tmp_path, monkeypatch, confidence, audits):
    place = str(tmp_path / "vault")
    rng = random.Random(1)
    vault = pdpstore.init(place, block_size=BLOCK)
    for number in range(OBJECTS):
        vault.put(f"k{number}", data(BLOCKS_EACH * BLOCK, number))
    for block in rng.sample(range(OBJECTS * BLOCKS_EACH), OBJECTS * BLOCKS_EACH // 100):
        flip(place, f"k{block // BLOCKS_EACH}", block % BLOCKS_EACH * BLOCK)
    monkeypatch.setattr("secrets.token_bytes", rng.randbytes)

    handle = handle_of(place)
    options = AuditOptions(confidence=confidence, damage=0.01, sweep=False)
    reports = [new_audit(place, Prover(handle), handle.key.owner, handle.home, options).run() for _ in range(audits)]

    assert {report.verdict for report in reports} == {"intact", "damaged"}
    caught = sum(report.verdict == "damaged" for report in reports) / audits
    assert abs(caught - confidence) < 3 * math.sqrt(confidence * (1 - confidence) / audits)
