import pytest

import pdpstore
from pdpstore.home.home import Home
from pdpstore.home.keys import Secret
from pdpstore.log.drafts import draft_commit
from pdpstore.log.proposals import Proposal
from pdpstore.log.signers import Signer
from pdpstore.records import paths
from pdpstore.records.codec import from_file, to_file
from pdpstore.records.commit_files import Commit
from pdpstore.vault import key_export
from tests.harness.support import (
    BLOCK,
    data,
    findings,
    flip,
    handle_of,
    host,
    overwrite,
    restore,
    snapshot,
    statuses,
    stored,
)


@pytest.fixture
def vault(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    for seed, (key, size) in enumerate({"a": 4 * BLOCK, "b": 4 * BLOCK, "small": 100, "empty": 0}.items()):
        vault.put(key, data(size, seed))
    return vault


def damaged(vault, **options):
    report = vault.audit(**options)
    assert report.verdict == "damaged"
    return report


def test_a_flipped_bit_is_named_and_the_rest_is_proven(vault, place):
    flip(place, "a", BLOCK + 5, 3 * BLOCK)
    flip(place, "small", 99)
    report = damaged(vault, sweep=False)
    assert findings(report) == [
        ("a", "corrupt", [(BLOCK, 2 * BLOCK), (3 * BLOCK, 4 * BLOCK)]),
        ("small", "corrupt", [(0, 100)]),
    ]
    assert (report.blocks_checked, report.proof_bytes) == (9, 320)
    with pytest.raises(pdpstore.IntegrityError, match="'a' is corrupt"):
        vault.verify()


def test_swapped_blocks(vault, place):
    content = stored(place, "a")
    overwrite(place, "a", content[BLOCK : 2 * BLOCK] + content[:BLOCK] + content[2 * BLOCK :])
    assert findings(damaged(vault)) == [("a", "corrupt", [(0, 2 * BLOCK)])]


def test_swapped_objects_with_their_metadata_and_tags(vault, place):
    saved = snapshot(place)
    store = host(place)
    one, two = (key for key in saved if key.startswith(paths.TABLES))
    for first, second in (("a", "b"), (one, two)):
        store.write(first, *saved[second])
        store.write(second, *saved[first])
    assert statuses(damaged(vault, sweep=False)).keys() == {"a", "b"}


@pytest.mark.parametrize("sweep", [True, False])
def test_truncation_and_growth(vault, place, sweep):
    overwrite(place, "a", stored(place, "a")[: 2 * BLOCK])
    overwrite(place, "b", stored(place, "b") + b"more")
    assert findings(damaged(vault, sweep=sweep))[0] == ("a", "corrupt", [(2 * BLOCK, 4 * BLOCK)])
    assert statuses(damaged(vault, sweep=sweep))["b"] == "changed"


def test_lost_objects_even_empty_ones(vault, place):
    host(place).delete("a")
    host(place).delete("empty")
    assert findings(damaged(vault)) == [("a", "missing", [(0, 4 * BLOCK)]), ("empty", "missing", [])]


@pytest.mark.parametrize("key", ["a", "small"])
def test_an_old_version_with_its_old_tags(vault, place, key):
    old = snapshot(place)
    vault.put(key, data(len(old[key][0]), 99))
    host(place).write(key, *old[key])
    assert statuses(damaged(vault))[key] in (("changed", "corrupt") if host(place).traits.local else ("rolled-back",))
    with pytest.raises(pdpstore.IntegrityError):
        vault.get(key)


def test_a_deleted_object_that_comes_back_is_not_taken_for_a_pending_write(s3, bucket):
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("stays", b"1")
    vault.put("goes", b"2")
    old = snapshot(place)["goes"]
    vault.delete("goes")
    host(place).write("goes", *old)
    assert vault.sync().rolled_forward == 0
    assert statuses(damaged(vault)) == {"goes": "rolled-back"}


def test_a_whole_vault_rolled_back(vault, place):
    old = snapshot(place)
    vault.put("newer", b"x")
    restore(place, old)
    assert statuses(damaged(vault)) == {"": "rolled-back"}
    for call in (lambda v: v.get("a"), lambda v: v.put("c", b"c")):
        with pytest.raises(pdpstore.IntegrityError, match="seen before"):
            call(pdpstore.open(place))
    assert snapshot(place) == old


@pytest.mark.parametrize("further", [1, 3, 40])
def test_a_fork_is_caught_however_far_it_has_grown(vault, place, tmp_path, further):
    key_export.take_in(Home(tmp_path / "other"), key_export.exported(handle_of(place)))
    old = snapshot(place)
    vault.put("seen here", b"x")
    restore(place, old)
    other = pdpstore.open(place, home=tmp_path / "other")
    for n in range(further):
        other.put("seen there", bytes([n]))
    assert other.audit().verdict == "intact"
    assert statuses(damaged(vault)) == {"": "rolled-back"}
    with pytest.raises(pdpstore.IntegrityError, match="a different history"):
        pdpstore.open(place).get("a")


def test_a_commit_by_an_outsider(vault, place):
    view = handle_of(place).log.view()
    forged = draft_commit(view, (), handle_of(place).writer(view).signer, False, None).commit
    outsider = Signer(0, Secret.generate().signing_key().sign).sign(b"anything")
    host(place).write(
        paths.commit(view.number + 1), to_file(Commit(forged.header, outsider, forged.peaks, forged.body))
    )
    assert statuses(damaged(vault)) == {"": "records-damaged"}


def test_a_commit_cut_from_the_log_however_old(vault, place):
    handle_of(place).commit(Proposal(lambda view: (), checkpoint=True))
    host(place).delete(paths.commit(2))
    assert statuses(damaged(vault)) == {"": "records-damaged"}


def needed_records(place):
    handle = handle_of(place)
    handle.commit(Proposal(lambda view: (), checkpoint=True))
    pdpstore.open(place).put("last", b"x")
    base = handle.log.view().state.head.base
    older = {paths.commit(number) for number in range(base)}
    return [key for key in snapshot(place) if key.startswith(".pdpstore/") and key not in {*older, paths.PROBE}]


def test_any_record_that_is_altered_lost_or_huge_is_damage(tmp_path):
    place = str(tmp_path / "vault")
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("a", data(3 * BLOCK))
    records = needed_records(place)
    store = host(place)
    assert len(records) == 7
    for key in records:
        good = stored(place, key)
        offsets = {0, len(good) // 3, len(good) // 2, len(good) - 1}
        for bad in (None, b"", good + b"\0", *(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in offsets)):
            store.delete(key) if bad is None else store.write(key, bad)
            assert vault.audit().verdict == "damaged", (key, bad)
        with open(f"{place}/{key}", "wb") as sparse:
            sparse.truncate(1 << 40)
        assert set(statuses(damaged(vault)).values()) == {"records-damaged"}
        store.write(key, good)
    assert vault.audit().verdict == "intact"


def test_every_byte_of_the_head_is_signed(tmp_path):
    place = str(tmp_path / "vault")
    pdpstore.init(place, block_size=BLOCK).put("a", b"a")
    good = stored(place, paths.commit(1))
    assert from_file(good, Commit, "commit").header.number == 1
    for at in range(len(good)):
        overwrite(place, paths.commit(1), good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
        with pytest.raises(pdpstore.IntegrityError):
            handle_of(place).as_prover().log.view()


def test_records_that_are_gone_are_never_started_afresh(vault, place):
    restore(place, {key: value for key, value in snapshot(place).items() if not key.startswith(".pdpstore/")})
    assert statuses(damaged(vault)) == {"": "records-damaged"}
    with pytest.raises(pdpstore.IntegrityError, match="are gone"):
        pdpstore.init(place)


def test_a_vault_of_the_hosts_own_making_is_refused(vault, place, tmp_path):
    restore(place, {})
    pdpstore.init(place, block_size=BLOCK, home=tmp_path / "host").put("a", b"the host's")
    assert "another owner" in damaged(vault).findings[0].advice
    with pytest.raises(pdpstore.IntegrityError):
        pdpstore.open(place).get("a")


def test_a_newer_format_is_refused_by_name(vault, place):
    host(place).write(paths.MARKER, b"PDP\x02" + b"anything")
    host(place).write(paths.commit(9), b"PDP\x02" + b"anything")
    with pytest.raises(pdpstore.UsageError, match=r"format 2.*upgrade"):
        vault.audit()
