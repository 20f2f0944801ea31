"""A host cannot change which vault, and which key in it, a path stands for."""

import shutil
from dataclasses import replace

import fsspec
import pytest
from botocore.exceptions import ClientError

import pdpstore
from tests.harness.proxy import Reply, error, proxy_for
from tests.harness.support import BLOCK, cli, flip, restore, snapshot
from tests.lying.host import Store


def filled(place, **options):
    vault = pdpstore.init(place, block_size=BLOCK, **options)
    vault.put("a", b"at the top")
    vault.put("sub/a", b"below")
    return vault


@pytest.mark.parametrize("target", [".", "../other"])
def test_a_link_in_a_vault_redirects_no_read_and_no_write(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    vaults = [filled("v"), filled("other")]
    shutil.rmtree("v/sub")
    (tmp_path / "v/sub").symlink_to(target)
    (tmp_path / "new").write_text("new")
    assert cli("cp", "v/sub/a", "out").code == 1
    assert cli("cp", "new", "v/sub/a").code == 2
    with pytest.raises(pdpstore.IntegrityError):
        fsspec.filesystem("pdpstore", vault="./v").cat("sub/a")
    assert [vault.get("a") for vault in vaults] == [b"at the top"] * 2


def test_a_users_own_link_to_a_vault_is_followed(tmp_path):
    inner = filled(tmp_path / "inner")
    filled(tmp_path / "outer")
    for link in (tmp_path / "link", tmp_path / "outer/link"):
        link.symlink_to(inner.place)
        assert pdpstore.open(link).id == inner.id
    assert fsspec.filesystem("pdpstore").cat(f"{tmp_path}/link/sub/a") == b"below"


def test_a_copy_planted_inside_a_vault_is_not_taken_for_it_at_a_new_endpoint(s3, s3_server, bucket):
    filled(f"s3://{bucket}")
    for key in (found["Key"] for found in s3.list_objects_v2(Bucket=bucket)["Contents"]):
        s3.put_object(Bucket=bucket, Key=f"sub/{key}", Body=s3.get_object(Bucket=bucket, Key=key)["Body"].read())
    with proxy_for(s3_server.endpoint) as other, pytest.raises(pdpstore.IntegrityError):
        fsspec.filesystem("pdpstore", endpoint_url=other.endpoint).cat(f"{bucket}/sub/a")


def test_fsspec_finds_an_inner_vault_after_it_has_used_the_outer_one(tmp_path):
    filled(tmp_path / "outer/inner")
    filled(tmp_path / "outer")
    files = fsspec.filesystem("pdpstore", strict=True)
    assert [files.cat(f"{tmp_path}/outer/{key}") for key in ("a", "inner/sub/a")] == [b"at the top", b"below"]


@pytest.mark.parametrize("source", [["data/two/a"], ["mine/a"], ["-r", "data"]])
def test_a_mirror_that_hides_its_records_does_not_pass_for_plain_files(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    filled("one", sites=["data/two"])
    dest = pdpstore.init("dest")
    shutil.rmtree("data/two/.pdpstore")
    (tmp_path / "data/two/a").write_bytes(b"forged")
    (tmp_path / "mine").symlink_to("data/two")
    assert cli("cp", *source, "dest/").code == 0
    assert {dest.get(found.key) for found in dest.list() if "sub" not in found.key} == {b"at the top"}


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_a_mirror_that_hides_its_records_gets_no_plain_write_and_no_new_vault(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vault = filled("one", sites=["two"])
    pdpstore.init("staging").put("a", b"newer")
    shutil.rmtree("two/.pdpstore")
    with pytest.raises(pdpstore.AlreadyExists, match="site remove"):
        pdpstore.init("two")
    assert cli("cp", "staging/a", "two/a").code == 0
    assert vault.get("a") == b"newer"


def test_a_vault_inside_a_copied_tree_is_read_verified(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    filled("data/v")
    flip("data/v", "sub/a")
    dest = pdpstore.init("dest")
    assert cli("cp", "-r", "data", "dest").code == 1
    assert {found.key: dest.get(found.key) for found in dest.list()} == {"v/a": b"at the top"}


@pytest.mark.parametrize("source", [["mine/a"], ["-r", "mine"], ["-r", "tree"]])
def test_a_users_link_into_a_vault_is_read_verified(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    filled("v")
    dest = pdpstore.init("dest")
    (tmp_path / "mine").symlink_to("v/sub")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/a").symlink_to("../v/sub/a")
    assert cli("cp", *source, "dest/").code == 0
    flip("v", "sub/a")
    assert cli("cp", *source, "dest/").code == 1
    assert dest.get("a") == b"below"


def test_a_vault_planted_above_another_is_not_taken_for_it_at_a_new_endpoint(s3, s3_server, bucket):
    pdpstore.init(f"s3://{bucket}/sub").put("a", b"genuine")
    other = s3_server.new_bucket()
    filled(f"s3://{other}")
    restore(f"s3://{bucket}", snapshot(f"s3://{other}"))
    with proxy_for(s3_server.endpoint) as relay:
        client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client(), strict=True)
        with pytest.raises(pdpstore.NoVault):
            client.get_object(Bucket=bucket, Key="sub/a")
        with pytest.raises(pdpstore.IntegrityError):
            fsspec.filesystem("pdpstore", endpoint_url=relay.endpoint).cat(f"{bucket}/sub/a")


def test_a_new_endpoint_cannot_hide_a_vault_unnoticed(s3_server, bucket):
    filled(f"s3://{bucket}")
    with proxy_for(s3_server.endpoint) as relay:
        client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client())
        relay.spoil("GET", error(403, "AccessDenied"), when=".pdpstore")
        with pytest.raises(ClientError, match="AccessDenied"):
            client.get_object(Bucket=bucket, Key="a")
        relay.reset()
        relay.spoil("GET", error(404, "NoSuchKey"), when=".pdpstore")
        with pytest.warns(pdpstore.UntrackedWarning):
            client.head_object(Bucket=bucket, Key="a")


@pytest.mark.parametrize("target", [".", "../other"])
def test_a_users_link_does_not_lead_on_through_a_link_in_the_vault(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    filled("v")
    filled("other")
    (tmp_path / "mine").symlink_to("v/sub")
    assert cli("cp", "mine/a", "out").code == 0
    assert fsspec.filesystem("pdpstore").cat(f"{tmp_path}/mine/a") == b"below"
    shutil.rmtree("v/sub")
    (tmp_path / "v/sub").symlink_to(target)
    assert cli("cp", "mine/a", "out").code == 1
    assert (tmp_path / "out").read_bytes() == b"below"


@pytest.mark.parametrize("moved", ["nas", "nas/v"])
@pytest.mark.parametrize("leads_to", ["the same vault", "plain files", "another vault"])
def test_a_vaults_folder_that_has_become_a_link_must_lead_to_that_vault(tmp_path, monkeypatch, moved, leads_to):
    monkeypatch.chdir(tmp_path)
    filled("nas/v")
    filled("others/nas/v")
    dest = pdpstore.init("dest")
    (tmp_path / moved).rename(tmp_path / "renamed")
    (tmp_path / moved).symlink_to(tmp_path / ("others/" + moved if leads_to == "another vault" else "renamed"))
    if leads_to == "plain files":
        shutil.rmtree("nas/v/.pdpstore")
    expected = (0, ["a"]) if leads_to == "the same vault" else (1, [])
    assert (cli("cp", "nas/v/a", "dest/").code, [found.key for found in dest.list()]) == expected


@pytest.mark.parametrize(
    "command", ["audit /{}/nas/v?", "audit --copy nas/v?", "cp -r nas dest/", "cp -r mine dest/", "cp mine/v?/a dest/"]
)
@pytest.mark.parametrize("replaced", ["nas", "nas/v?"])
def test_no_way_to_name_a_vault_follows_a_link_to_another(tmp_path, monkeypatch, replaced, command):
    monkeypatch.chdir(tmp_path)
    filled("nas/v?")
    filled("others/nas/v?")
    pdpstore.init("dest")
    (tmp_path / "mine").symlink_to("nas")
    arguments = [word.format(tmp_path) for word in command.split()]
    assert cli(*arguments).code == 0
    shutil.rmtree(replaced)
    (tmp_path / replaced).symlink_to(tmp_path / "others" / replaced)
    assert cli(*arguments).code == 1


def test_a_path_that_leaves_a_users_link_by_dots_is_read_verified(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    filled("v")
    pdpstore.init("dest")
    (tmp_path / "mine").symlink_to("v/sub")
    assert cli("cp", "mine/../a", "dest/").code == 0
    flip("v", "a")
    assert cli("cp", "mine/../a", "dest/").code == 1


def test_a_vault_that_has_left_its_first_site_is_still_expected_at_the_others(tmp_path):
    vault = filled(tmp_path / "one", sites=[tmp_path / "two"])
    other = filled(tmp_path / "other")
    vault.lead_from(tmp_path / "two")
    vault.remove_site(tmp_path / "one")
    assert vault.audit().verdict == "intact"
    restore(str(tmp_path / "two"), snapshot(other.place))
    assert cli("audit", tmp_path / "two").code == 1


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_a_site_that_hides_its_records_is_still_verified_for_a_wrapped_client(s3, s3_server, bucket):
    second = s3_server.new_bucket()
    filled(f"s3://{bucket}", sites=[f"s3://{second}"]).lead_from(f"s3://{second}")
    restore(f"s3://{second}", {})
    s3.put_object(Bucket=second, Key="a", Body=b"forged")
    assert pdpstore.wrap(s3_server.client()).get_object(Bucket=second, Key="a")["Body"].read() == b"at the top"


def test_dots_in_a_links_target_lead_where_the_system_says(tmp_path):
    right = filled(tmp_path / "disk/v")
    filled(tmp_path / "v")
    (tmp_path / "disk/app").mkdir()
    (tmp_path / "app").symlink_to("disk/app")
    (tmp_path / "link").symlink_to(tmp_path / "app/../v")
    assert pdpstore.open(tmp_path / "link").id == right.id


def test_a_former_vaults_folder_that_is_now_a_link_can_be_forgotten(tmp_path):
    old = filled(tmp_path / "data")
    new = filled(tmp_path / "big")
    shutil.rmtree(old.place)
    (tmp_path / "data").symlink_to("big")
    assert "pdpstore forget" in cli("ls", tmp_path / "data").err
    assert pdpstore.forget(tmp_path / "data").vault == old.place
    assert pdpstore.open(tmp_path / "data").id == new.id


class OneBucketForTwo(Store):
    hides_original = False

    def answer(self, method, url, headers, body):
        url = url.replace("/prod/", "/prod/hidden/") if self.hides_original else url
        return super().answer(method, url.replace("/scratch", "/prod", 1), headers, body)


@pytest.mark.parametrize("hides_original", [False, True])
def test_a_bucket_that_shows_another_buckets_vault_is_not_written_unnoticed(moto_s3, hides_original):
    store = OneBucketForTwo()
    moto_s3.create_bucket(Bucket="prod")
    vault = filled("s3://prod", client=store.boto3())
    with pytest.warns(pdpstore.StoreWarning, match="wrong place"):
        pdpstore.init("s3://scratch", client=store.boto3())
    store.hides_original = hides_original
    refused = pytest.raises(pdpstore.UsageError, match="is a copy")
    with pytest.warns(pdpstore.StoreWarning, match="wrong place") if hides_original else refused:
        pdpstore.wrap(store.boto3()).put_object(Bucket="scratch", Key="a", Body=b"scratch")
    assert hides_original or vault.get("a") == b"at the top"


def test_a_bucket_that_was_only_said_to_be_deleted_keeps_its_pin(s3_server, relay, bucket):
    vault = filled(f"s3://{bucket}")
    before = snapshot(vault.place)
    vault.put("a", b"newer")
    relay.spoil("DELETE", lambda _: Reply(204), times=1)
    pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client()).delete_bucket(Bucket=bucket)
    restore(vault.place, before)
    assert cli("audit", vault.place).code == 1


def test_an_edit_verifies_a_source_that_a_vault_tracks(tmp_path):
    vault = filled(tmp_path / "v")
    assert cli("edit", tmp_path / "v/a", "--append", tmp_path / "v/sub/a").code == 0
    flip(vault.place, "sub/a")
    assert cli("edit", tmp_path / "v/a", "--append", tmp_path / "v/sub/a").code == 1
    assert vault.get("a") == b"at the topbelow"


def test_a_site_that_another_home_has_removed_can_hold_a_new_vault(tmp_path):
    vault = filled(tmp_path / "one", sites=[tmp_path / "two"])
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    pdpstore.open(vault.place, home=tmp_path / "other").remove_site(tmp_path / "two")
    shutil.rmtree(tmp_path / "two")
    assert pdpstore.init(tmp_path / "two").id != vault.id
