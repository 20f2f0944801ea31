"""A digest file saves requests. Whatever happens to it, reads give the right bytes and audits raise no alarm."""

from collections import Counter

import pytest
from botocore.config import Config
from hypothesis import given
from hypothesis import strategies as st

import pdpstore
from pdpstore.records import digest_files
from pdpstore.records.entries import Extent
from pdpstore.records.listings import Run
from pdpstore.records.tag_tables import block_digest, digest_key
from tests.adapters.wrapper.conftest import App
from tests.harness.client_faults import answer_with
from tests.harness.servers import new_session
from tests.harness.support import (
    BLOCK,
    data,
    flip,
    handle_of,
    host,
    parts_for_a_digest_file,
    statuses,
    stored,
    upload_in_parts,
)

PART = 3 * BLOCK + 5
PARTS = [data(PART, seed) for seed in range(10)]
CONTENT = b"".join(PARTS)


@pytest.fixture
def uploaded(mocked):
    upload_in_parts(mocked.s3, mocked.bucket, "a", PARTS)
    return mocked


@pytest.fixture
def mocked(moto_s3, monkeypatch):
    """On moto, with small blocks and parts of any size."""
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    moto_s3.create_bucket(Bucket="photos")
    return App(new_client(), moto_s3, "photos", pdpstore.init("s3://photos", block_size=BLOCK, client=moto_s3))


def new_client():
    return pdpstore.wrap(new_session().client("s3", config=Config(retries={"total_max_attempts": 1})))


def cold(app):
    """The same application, with nothing cached."""
    return App(new_client(), app.plain, app.bucket, app.vault)


def read_cold(app, key="a", **options):
    """The bytes, and how many digest files and tables were asked for."""
    reader = cold(app)
    requests = reader.watch()
    content = reader.get(key, **options)
    folders = Counter(path.split("/")[1] for _, path, _ in requests if path.startswith(".pdpstore/"))
    return content, folders["digests"], folders["tags"]


def is_for_digests(request):
    return "/digests/" in request.url


def test_a_download_fetches_one_file_in_place_of_the_tables(uploaded):
    assert read_cold(uploaded) == (CONTENT, 1, 0)
    assert read_cold(uploaded, Range=f"bytes={PART + 9}-{5 * PART}") == (CONTENT[PART + 9 : 5 * PART + 1], 1, 0)
    uploaded.assert_intact(a=CONTENT)


def test_a_short_read_fetches_its_table(uploaded):
    assert read_cold(uploaded, Range="bytes=5-9") == (CONTENT[5:10], 0, 1)


def test_few_parts_need_no_file(mocked):
    content = upload_in_parts(mocked.s3, mocked.bucket, "a", PARTS[:7])
    assert mocked.records("digests") == []
    assert read_cold(mocked) == (content, 0, 7)


def test_an_object_may_have_several_files_and_segments_outside_them(mocked, monkeypatch):
    monkeypatch.setattr(digest_files, "_MOST_BLOCKS", 40)
    parts = [*PARTS, *PARTS, *PARTS[:2], b"one block", *PARTS[:8], data(129 * BLOCK)]
    content = upload_in_parts(mocked.s3, mocked.bucket, "a", parts)
    assert read_cold(mocked) == (content, 3, 3)


@pytest.mark.parametrize(
    ("spoil", "tables"),
    [
        pytest.param(lambda file: file[:40] + bytes([file[40] ^ 1]) + file[41:], 1, id="one wrong bit"),
        pytest.param(lambda file: file[:4] + file[132:260] + file[4:132] + file[260:], 2, id="swapped segments"),
        pytest.param(lambda file: file[:-1], 1, id="short"),
        pytest.param(lambda file: b"", 10, id="empty"),
        pytest.param(lambda file: b"PDP\x02" + file[4:], 10, id="another format"),
        pytest.param(lambda file: file + b"more", 0, id="long"),
        pytest.param(lambda file: file + bytes(digest_files.MAX_FILE_BYTES), 10, id="oversized"),
        pytest.param(None, 10, id="missing"),
    ],
)
@pytest.mark.slow
def test_a_spoiled_file_only_costs_requests(uploaded, spoil, tables):
    (path,) = uploaded.records("digests")
    if spoil:
        uploaded.plain.put_object(Bucket=uploaded.bucket, Key=path, Body=spoil(uploaded.stored(path)))
    else:
        uploaded.plain.delete_object(Bucket=uploaded.bucket, Key=path)
    assert read_cold(uploaded) == (CONTENT, 1, tables)
    assert uploaded.vault.audit(full=True).verdict == "intact"


@pytest.mark.parametrize(("status", "code"), [(403, "AccessDenied"), (403, "InvalidObjectState"), (503, "SlowDown")])
def test_a_refused_file_fails_neither_an_upload_nor_a_read(mocked, status, code):
    for operation in ("PutObject", "GetObject"):
        answer_with(mocked.s3, operation, status, code, when=is_for_digests)
    upload_in_parts(mocked.s3, mocked.bucket, "a", PARTS)
    requests = mocked.watch()
    assert mocked.get("a") == CONTENT
    assert sum("/tags/" in path for _, path, _ in requests) == 10
    mocked.assert_intact(a=CONTENT)


def test_a_file_that_matches_changed_data_does_not_vouch_for_it(uploaded):
    handle = handle_of(uploaded.place)
    salt = handle.record_files.extents(handle.log.view().get(b"a").entry)[0].salt
    flip(uploaded.place, "a", 0)
    (path,) = uploaded.records("digests")
    file = uploaded.stored(path)
    matching = block_digest(digest_key(salt), uploaded.stored("a")[:BLOCK])
    uploaded.plain.put_object(Bucket=uploaded.bucket, Key=path, Body=file[:4] + matching + file[36:])
    with pytest.raises(pdpstore.IntegrityError, match="bytes 0 to"):
        read_cold(uploaded)


def test_damaged_data_is_detected_with_a_sound_file(uploaded):
    flip(uploaded.place, "a", 4 * PART + BLOCK)
    with pytest.raises(pdpstore.IntegrityError, match=f"bytes {4 * PART + BLOCK:,} to"):
        read_cold(uploaded)


def test_the_file_does_not_hide_a_lost_table_from_the_sweep_or_from_repair(uploaded):
    uploaded.plain.delete_object(Bucket=uploaded.bucket, Key=uploaded.records("tags")[0])
    assert read_cold(uploaded) == (CONTENT, 1, 0)
    vault = pdpstore.open(uploaded.place)
    assert statuses(vault.audit(blocks=1)) == {"a": "records-damaged"}
    vault.repair()
    assert len(uploaded.records("tags")) == 10
    assert vault.audit(full=True).verdict == "intact"


@pytest.mark.parametrize("offset", [0, BLOCK, PART, 4 * PART + BLOCK + 1])
@pytest.mark.slow
def test_an_edit_leaves_a_stale_file_that_does_no_harm(uploaded, offset):
    uploaded.vault.insert("a", offset, data(2 * BLOCK))
    edited = CONTENT[:offset] + data(2 * BLOCK) + CONTENT[offset:]
    assert read_cold(uploaded)[0] == edited
    uploaded.vault.gc(now=True)
    assert read_cold(uploaded)[0] == edited


def test_gc_keeps_a_file_while_any_copy_needs_it(uploaded):
    uploaded.s3.copy_object(Bucket=uploaded.bucket, Key="copy", CopySource=f"{uploaded.bucket}/a")
    uploaded.vault.delete("a")
    uploaded.vault.gc(now=True)
    assert read_cold(uploaded, "copy") == (CONTENT, 1, 0)
    uploaded.vault.delete("copy")
    uploaded.vault.gc(now=True)
    assert uploaded.records("digests") == []


def test_gc_keeps_the_file_of_an_older_version(mocked):
    mocked.plain.put_bucket_versioning(Bucket=mocked.bucket, VersioningConfiguration={"Status": "Enabled"})
    upload_in_parts(mocked.s3, mocked.bucket, "a", PARTS)
    version = mocked.s3.head_object(Bucket=mocked.bucket, Key="a")["VersionId"]
    mocked.put("a", b"newer")
    mocked.vault.gc(now=True)
    assert read_cold(mocked, VersionId=version) == (CONTENT, 1, 0)


def test_a_bucket_with_a_leftover_file_can_be_deleted(uploaded):
    uploaded.s3.delete_object(Bucket=uploaded.bucket, Key="a")
    assert uploaded.records("digests")
    uploaded.s3.delete_bucket(Bucket=uploaded.bucket)
    assert uploaded.plain.list_buckets()["Buckets"] == []


@pytest.mark.slow
def test_mirrors_do_without_the_file(s3, s3_server, bucket, tmp_path):
    first = str(tmp_path / "first")
    added = str(tmp_path / "added")
    vault = pdpstore.init(f"s3://{bucket}", sites=[first])
    app = App(pdpstore.wrap(s3_server.client()), s3, bucket, vault)
    content = upload_in_parts(app.s3, bucket, "a", parts_for_a_digest_file())
    vault.add_site(added)
    vault.sync()
    vault.gc(now=True)
    assert len(app.records("digests")) == 1
    assert not any(host(first).list(".pdpstore/digests/"))
    assert stored(first, "a") == stored(added, "a") == content
    assert vault.audit().verdict == "intact"
    flip(app.place, "a", 11 << 20)
    with pytest.warns(pdpstore.StoreWarning):
        assert app.get("a") == content
    vault.repair()
    assert app.stored("a") == content
    assert vault.audit(full=True).verdict == "intact"


@given(st.lists(st.tuples(st.sampled_from([1, 2, 32, 127, 128, 129]), st.integers(1, 70)), max_size=6))
def test_groups_are_disjoint_and_fit_in_a_file(stretches):
    sizes = [blocks for blocks, count in stretches for _ in range(count)]
    extents = [Extent(Run(bytes(16), 0, 0, 0, blocks, blocks), blocks, bytes(16), bytes(64)) for blocks in sizes]
    groups = list(digest_files.groups(extents))
    covered = [at for group in groups for at in group]
    assert covered == sorted(set(covered))
    assert all(1 < sizes[at] <= 128 for at in covered)
    assert all(4 + 32 * sum(sizes[at] for at in group) <= digest_files.MAX_FILE_BYTES for group in groups)
