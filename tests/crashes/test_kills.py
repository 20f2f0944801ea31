import pytest

import pdpstore
from tests.crashes.killing import KEYS, Noted, body_of, check_nothing_lost, kill_writers


@pytest.mark.parametrize("writers, kills", [(3, 6), pytest.param(8, 200, marks=pytest.mark.slow)])
def test_killed_writers_lose_no_acknowledged_write_and_raise_no_alarm(place, tmp_path, writers, kills):
    counts = kill_writers(place, tmp_path, writers, kills, audit_every=min(kills // 2, 10))
    print(counts)
    assert counts["acknowledged_writes"] > 0


def test_the_check_notices_a_lost_write(tmp_path):
    vault = pdpstore.init(tmp_path, block_size=4096)
    vault.put(KEYS[0], body_of("first"))
    noted = {"first": Noted("first", "put", KEYS[0], 1, 2), "edit": Noted("edit", "insert", KEYS[0], 3, 4)}
    with pytest.raises(AssertionError, match="holds"):
        check_nothing_lost(vault, noted)
