"""Seeded runs of the lying host. PDPSTORE_TEST_SEEDS=0:1000 runs more."""

import os

import pytest

from pdpstore.audit import auditor
from pdpstore_adapters.bucket import client
from tests.harness.audits import Clock
from tests.lying.world import World

FIRST, LAST = map(int, os.environ.get("PDPSTORE_TEST_SEEDS", "0:16").split(":"))
STEPS = 40


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n not in (2, 3))) for n in range(FIRST, LAST)]
)
def test_no_lie_gives_wrong_bytes_or_a_false_verdict(seed, moto_s3, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE", 0)
    monkeypatch.setattr(client, "ATTEMPTS", 2)
    monkeypatch.setattr(auditor, "MAX_FOLLOW_UPS", 3)
    world = World(seed, tmp_path, Clock(monkeypatch))
    try:
        for _ in range(STEPS):
            world.step()
    except BaseException as error:
        error.add_note("\n".join(world.trace[-25:]))
        raise
