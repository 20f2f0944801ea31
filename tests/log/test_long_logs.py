"""Routine work reads only the end of the log."""

import time

import pytest

import pdpstore
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import paths
from tests.harness.support import BLOCK


@pytest.fixture
def commits_read(s3, bucket, monkeypatch):
    """Only where versions are kept does gc need the log."""
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    for number in range(200):
        vault.put("a", b"%d" % number)
    find = RecordFiles.find
    found = set()

    def note(files, path, *arguments):
        found.update([path] if path.startswith(paths.LOG) else [])
        return find(files, path, *arguments)

    monkeypatch.setattr(RecordFiles, "find", note)
    return found


def test_a_second_gc_starts_where_the_first_ended(bucket, commits_read):
    pdpstore.open(f"s3://{bucket}").gc()
    assert len(commits_read) >= 200
    commits_read.clear()
    pdpstore.open(f"s3://{bucket}").gc()
    assert len(commits_read) < 100


def test_log_since_stops_at_older_commits_and_verify_reads_all(bucket, commits_read):
    assert list(pdpstore.open(f"s3://{bucket}").log(since=time.time() + 86400)) == []
    assert len(commits_read) < 150
    pdpstore.open(f"s3://{bucket}").verify_log()
    assert len(commits_read) >= 200
