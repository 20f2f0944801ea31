"""-v shows each request and decision, -q shows only what matters, and no log line holds a secret or content."""

import base64
import logging
import re

import pytest
import typer

import pdpstore
from pdpstore.cli import app
from pdpstore.errors import Unavailable, ignoring
from tests.harness.endpoints import serving
from tests.harness.servers import SECRET_KEY
from tests.harness.support import BLOCK, cli, flip, handle_of

CONTENT = b"confidential content " * 1000


@pytest.fixture
def local(tmp_path):
    return pdpstore.init(tmp_path / "logged", block_size=BLOCK)


@pytest.fixture
def folder(local):
    return local.place


def commands(command=None, path=()):
    command = command or typer.main.get_command(app.build())
    below = getattr(command, "commands", None)
    return [found for name, one in below.items() for found in commands(one, (*path, name))] if below else [path]


def test_every_command_takes_both_options():
    lacking = [path for path in commands() if not re.search("-v, --verbose.*-q, --quiet", cli(*path, "-h").out, re.S)]
    assert not lacking


@pytest.mark.parametrize("words", [("-v", "audit"), ("audit", "-v"), ("audit", "--verbose")])
def test_verbose_logs_requests_and_findings_to_standard_error(local, folder, words):
    local.put("a", CONTENT)
    flip(folder, "a", BLOCK)
    ran = cli(*words, folder, "--json")
    assert ran.json["verdict"] == "damaged"
    assert f"read {folder}/a from" in ran.err
    assert "block 1 of b'a' is corrupt" in ran.err
    assert cli("audit", folder).err == ""


def test_quiet_prints_results_and_trouble_only(local, folder, tmp_path):
    (tmp_path / "a").write_bytes(CONTENT)
    for words in (("cp", tmp_path / "a", folder), ("audit", folder), ("sync", folder), ("adopt", folder)):
        assert cli("-q", *words) == (0, "", "")
    assert cli("ls", folder, "-q").out.endswith(" a\n")
    flip(folder, "a")
    assert "corrupt: a" in cli("-q", "audit", folder).out


def test_both_at_once_are_refused(local, folder):
    assert cli("-v", "status", folder, "-q").code == 2


def test_an_ignored_error_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, __name__), ignoring(Unavailable):
        raise Unavailable("the store is down")
    assert "ignored Unavailable: the store is down" in caplog.text


def test_no_secret_and_no_content_is_logged(s3_server, bucket, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "pdpstore")
    monkeypatch.setenv("PDPSTORE_PASSPHRASE", "a long passphrase")
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    s3 = pdpstore.wrap(s3_server.client())
    s3.put_object(Bucket=bucket, Key="a", Body=CONTENT, Metadata={"note": "private metadata"})
    assert s3.get_object(Bucket=bucket, Key="a")["Body"].read() == CONTENT
    vault.insert("a", 5, CONTENT)
    invitation = vault.add_member(pdpstore.identity(home=tmp_path), "ann")
    pdpstore.join(invitation, home=tmp_path).put("b", CONTENT)
    vault.revoke("ann")
    flip(place, "a")
    with serving(place) as url:
        assert cli("audit", place, "--prover", url).code == 1
    seed = handle_of(place).key.unlocked().seed
    spellings = [seed.hex(), repr(seed)[2:20], base64.urlsafe_b64encode(seed).decode()[:20], vault.export_key()[-60:]]
    logged = "\n".join(record.getMessage() for record in caplog.records if record.name.startswith("pdpstore"))
    assert f"put_object s3://{bucket}/.pdpstore/log/" in logged
    secrets = [*spellings, "a long passphrase", SECRET_KEY, invitation[-60:], "confidential", "private metadata"]
    assert [secret for secret in secrets if secret in logged] == []
