import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.sites import replicate
from tests.harness.servers import new_session
from tests.harness.sites import CONTENTS, Died, blamed, member_of, objects
from tests.harness.support import BLOCK, cli, data, flip, host, snapshot, stored

pytestmark = pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")


def test_every_site_holds_the_plain_objects_and_each_is_audited(mirror):
    mirror.vault.put("goes", b"soon")
    mirror.vault.delete("goes")
    assert [objects(place) for place in mirror.places] == [CONTENTS] * 3
    report = mirror.vault.verify()
    assert (report.blocks_checked, report.proof_bytes) == (13, 3 * 320)


@pytest.mark.parametrize("site", range(3))
def test_flipped_blocks_are_blamed_read_around_and_repaired(mirror, site):
    place = mirror.places[site]
    flip(place, "large", BLOCK, 5 * BLOCK)
    (finding,) = mirror.vault.audit().findings
    assert (finding.site, finding.key, finding.status) == (place, "large", "corrupt")
    assert finding.ranges == [(BLOCK, 2 * BLOCK), (5 * BLOCK, 6 * BLOCK)]
    assert mirror.read_all() == CONTENTS

    before = snapshot(place)
    assert [(m.site, m.mended) for m in mirror.vault.repair(dry_run=True).objects] == [(place, finding.ranges)]
    assert snapshot(place) == before
    assert mirror.vault.repair().report.verdict == "intact"
    assert objects(place) == CONTENTS


def test_a_read_from_another_site_warns(mirror):
    flip(mirror.places[0], "large", 3 * BLOCK)
    with pytest.warns(pdpstore.StoreWarning, match="is read from .*site1"):
        assert mirror.vault.get("large", 5, 7 * BLOCK) == CONTENTS["large"][5 : 7 * BLOCK]


def test_an_object_damaged_everywhere_is_pieced_together(mirror):
    for number, place in enumerate(mirror.places):
        flip(place, "large", number * BLOCK, 8 * BLOCK if number else 7 * BLOCK)
    assert mirror.read_all() == CONTENTS
    assert mirror.vault.repair().report.verdict == "intact"
    assert [objects(place) for place in mirror.places] == [CONTENTS] * 3


def test_a_block_lost_everywhere_is_listed_and_the_rest_mended(mirror):
    for place in mirror.places:
        flip(place, "large", 2 * BLOCK)
    flip(mirror.places[0], "large", 4 * BLOCK)
    with pytest.raises(pdpstore.IntegrityError):
        mirror.vault.get("large")
    done = mirror.vault.repair()
    assert done.report.verdict == "damaged"
    assert {(m.site, *m.lost) for m in done.objects} == {(place, (2 * BLOCK, 3 * BLOCK)) for place in mirror.places}
    assert stored(mirror.places[0], "large")[3 * BLOCK :] == CONTENTS["large"][3 * BLOCK :]


@pytest.mark.parametrize("site", range(3))
def test_a_whole_site_is_lost_and_comes_back(mirror, site):
    mirror.wipe(site)
    assert blamed(mirror.reopened().audit()) == {(mirror.places[site], "", "records-damaged")}
    assert mirror.read_all() == CONTENTS
    assert mirror.vault.get("large") == CONTENTS["large"]
    assert mirror.reopened().repair().report.verdict == "intact"
    mirror.reopened().put("after", b"works")
    assert objects(mirror.places[site]) == CONTENTS | {"after": b"works"}


def test_a_write_while_a_follower_is_down_is_owed_and_sync_pays(mirror, outage):
    outage.add(mirror.places[2])
    with pytest.warns(pdpstore.StoreWarning, match="site2 is behind"):
        mirror.vault.put("large", b"new")
    mirror.vault.delete("tiny")
    assert blamed(mirror.vault.audit()) == {(mirror.places[2], "", "unreachable")}
    assert mirror.vault.audit(sites=mirror.places[:2]).verdict == "intact"
    with pytest.raises(pdpstore.Unavailable, match="behind"):
        mirror.vault.sync()
    outage.clear()
    assert blamed(mirror.vault.audit()) == {(mirror.places[2], "", "contested")}
    assert [site["owed"] > 0 for site in cli("site", "list", mirror.places[0], "--json").json["sites"]] == [0, 0, 1]
    mirror.vault.sync()
    mirror.vault.verify()
    assert objects(mirror.places[2]) == objects(mirror.places[0])


def test_a_write_while_the_leader_is_down_fails_whole_until_the_lead_moves(mirror, outage):
    before = snapshot(mirror.places[1])
    outage.add(mirror.places[0])
    with pytest.raises(pdpstore.Unavailable, match="nothing was written"):
        mirror.reopened().put("new", b"1")
    assert snapshot(mirror.places[1]) == before
    assert cli("site", "lead", mirror.places[0], mirror.places[1]).code == 0
    mirror.reopened().put("new", b"2")
    outage.clear()
    assert blamed(mirror.reopened().audit()) == {(mirror.places[0], "", "contested")}
    mirror.reopened().sync()
    mirror.reopened().verify()
    assert stored(mirror.places[0], "new") == b"2"


def test_a_writer_at_the_old_leader_is_refused(mirror):
    mirror.reopened().lead_from(mirror.places[2])
    with pytest.raises(pdpstore.UsageError, match="site2 orders"):
        mirror.vault.put("new", b"1")
    mirror.reopened().put("new", b"1")
    mirror.reopened().verify()


@pytest.mark.slow
def test_a_writer_that_dies_at_any_step_of_replication_raises_no_alarm(pair, monkeypatch):
    from pdpstore_adapters.folder.store import FolderStore

    for fatal in range(1, 20):
        steps = iter(range(1, 100))

        def dying(method, fatal=fatal, steps=steps):
            def call(store, *arguments, **options):
                if store.place == pair.places[1] and next(steps) >= fatal:
                    raise Died
                return method(store, *arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("write", "upload", "delete"):
                patch.setattr(FolderStore, name, dying(getattr(FolderStore, name)))
            try:
                pair.reopened().put("dir/two", data(2 * BLOCK + fatal, fatal))
                break
            except Died:
                pass
        assert pair.vault.audit(sites=pair.places[1:]).verdict != "damaged"
        pair.vault.sync()
        pair.vault.verify()
    assert 4 < fatal < 19


@pytest.mark.slow
def test_racing_writers_leave_every_site_with_the_winner(mirror):
    vaults = [mirror.reopened() for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: vaults[n % 4].put(f"hot{n % 2}", data(BLOCK + n, n)), range(24)))
    mirror.vault.sync()
    mirror.vault.verify()
    assert objects(mirror.places[1]) == objects(mirror.places[2]) == objects(mirror.places[0])


def test_a_note_at_a_site_cannot_order_a_delete(mirror):
    from pdpstore.records.codec import to_file

    store = host(mirror.places[1])
    store.write("theirs", b"untracked")
    store.write(
        paths.DELIVERY_NOTES + "0" * 32,
        to_file(replicate.DeliveryNote(0, (), (b"theirs", b"large", b".pdpstore/vault"))),
    )
    mirror.vault.sync()
    assert objects(mirror.places[1]) == CONTENTS | {"theirs": b"untracked"}
    assert not list(store.list(paths.DELIVERY_NOTES))


def test_one_site_cannot_answer_for_another(mirror):
    mirror.wipe(2)
    shutil.copytree(mirror.places[1], mirror.places[2])
    assert blamed(mirror.vault.audit()) == {(mirror.places[2], "", "records-damaged")}


@pytest.mark.slow
def test_a_site_is_added_to_a_plain_vault_and_drained_again(place, tmp_path):
    vault = pdpstore.init(place, block_size=BLOCK)
    second = str(tmp_path / "second")
    for key, content in CONTENTS.items():
        vault.put(key, content)
    assert cli("site", "add", place, second).code == 0
    vault.sync()
    vault.put("later", b"too")
    assert objects(second) == objects(place)

    flip(place, "large", 0)
    assert cli("site", "remove", place, place).code == 2
    assert cli("site", "remove", place, second).code == 0
    assert objects(place) == objects(second) == CONTENTS | {"later": b"too"}
    pdpstore.open(place).put("alone", b"now")
    assert "alone" not in objects(second)
    assert pdpstore.open(place).verify().proof_bytes == 320


def test_adding_a_site_overwrites_nothing_and_copies_no_damage(mirror, tmp_path):
    taken = tmp_path / "taken"
    host(taken).write("tiny", b"someone's")
    ran = cli("site", "add", mirror.places[0], taken)
    assert (ran.code, stored(taken, "tiny")) == (2, b"someone's")
    for place in mirror.places:
        flip(place, "large", 0)
    assert cli("site", "add", mirror.places[0], tmp_path / "new").code == 1
    assert not Path(tmp_path, "new", "large").exists()
    assert len(cli("site", "list", mirror.places[0], "--json").json["sites"]) == 3


def test_a_former_mirror_with_damaged_tables_is_added_back_with_sound_ones(tmp_path):
    leader, former = tmp_path / "leader", tmp_path / "former"
    pdpstore.init(leader, block_size=BLOCK).put("large", data(3 * BLOCK))
    shutil.copytree(leader, former)
    (table,) = (info.key for info in host(former).list(paths.TABLES))
    host(former).write(table, b"rotten")
    assert cli("site", "add", leader, former).code == 0
    assert stored(former, table) == stored(leader, table)
    assert cli("audit", leader, "--full").code == 0


@pytest.mark.parametrize(
    "options",
    [
        ["--site", "{}"],
        ["--site", "{}/inside"],
        ["--site", "{}2", "--site", "{}2"],
        ["--site", "{}2", "--spread", "2+1"],
        ["--site", "{}2", "--spread", "two"],
        ["--site", "{}2", "--spread", "0+1"],
        ["--spread", "1+0"],
        ["--site", "{}2", "--records", "{}3"],
        ["--site", "s3://bucket?region=x"],
    ],
)
def test_sites_that_make_no_sense_are_refused_before_anything_is_made(tmp_path, options):
    place = tmp_path / "vault"
    assert cli("init", place, *(option.format(place) for option in options)).code == 2
    assert not list(tmp_path.iterdir())


def test_a_removed_site_no_longer_stands_for_the_vault(pair, tmp_path):
    old, new = pair.places
    pair.vault.lead_from(new)
    pair.vault.remove_site(old)
    ran = cli("rm", f"{old}/large")
    assert (ran.code, objects(new)) == (2, CONTENTS)
    assert "no longer" in ran.err
    assert member_of(pair.vault, tmp_path / "ann").verify().vault == new


def test_repair_of_a_folder_of_keys_leaves_the_rest(pair):
    for key in ("dir/two", "large"):
        host(pair.places[1]).delete(key)
    ran = cli("repair", f"{pair.places[0]}/dir/", "--json")
    assert (ran.code, [mend["key"] for mend in ran.json["mended"]]) == (0, ["dir/two"])
    assert cli("repair", f"{pair.places[0]}/nothing").code == 2


def test_an_object_that_could_not_be_checked_is_not_replaced(pair, monkeypatch):
    from pdpstore.errors import Archived
    from pdpstore_adapters.folder.store import FolderStore

    read = FolderStore.read

    def archived(store, key, *arguments, **options):
        if (store.place, key) == (pair.places[1], "large"):
            raise Archived("it is in the archive", key)
        return read(store, key, *arguments, **options)

    monkeypatch.setattr(FolderStore, "read", archived)
    done = pair.vault.repair()
    assert (blamed(done.report), done.objects) == ({(pair.places[1], "large", "archived")}, [])


def test_metadata_and_content_type_reach_a_mirror_and_come_back_from_it(s3, bucket):
    vault = pdpstore.init(f"s3://{bucket}/one", block_size=BLOCK, sites=[f"s3://{bucket}/two"])
    wrapped = pdpstore.wrap(new_session().client("s3"))

    def described(site):
        head = s3.head_object(Bucket=bucket, Key=f"{site}/a")
        return head["ContentType"], {name.lower(): value for name, value in head["Metadata"].items()}

    wrapped.put_object(Bucket=bucket, Key="one/a", Body=b"1", ContentType="text/csv", Metadata={"by": "ann"})
    assert described("two") == ("text/csv", {"by": "ann"})
    anew = {"MetadataDirective": "REPLACE", "ContentType": "text/html", "Metadata": {"by": "bob"}}
    wrapped.copy_object(Bucket=bucket, Key="one/a", CopySource=f"{bucket}/one/a", **anew)
    assert described("two") == ("text/html", {"by": "bob"})
    s3.delete_object(Bucket=bucket, Key="one/a")
    assert vault.repair().report.verdict == "intact"
    assert described("one") == ("text/html", {"by": "bob"})


def test_init_again_with_other_sites_is_refused(pair, tmp_path):
    first, second = pair.places
    assert cli("init", first, "--site", second).code == 0
    assert cli("init", first, "--site", tmp_path / "other").code == 2
    assert cli("init", first, "--site", second, "--spread", "2+0").code == 2
