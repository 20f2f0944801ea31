"""`serve`, `grant`, `audit --grant` and `receipt verify`, as users type them."""

import datetime
import ipaddress
import os
import signal
import socket
import threading

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import pdpstore
from pdpstore.cli.commands.serve import _records_by_vault
from pdpstore.errors import UsageError
from pdpstore.prover.prover import Prover
from pdpstore.remote.grants import Grant
from tests.harness.endpoints import make_vault, serving, serving_process
from tests.harness.support import BLOCK, cli, flip, handle_of, statuses


@pytest.fixture
def as_visitor(visitor):
    """Runs a command in the auditor's home, with no storage credentials."""

    def run(*arguments):
        with pytest.MonkeyPatch.context() as patch:
            for name in [name for name in os.environ if name.startswith("AWS_") and "METADATA" not in name]:
                patch.delenv(name)
            patch.setenv("PDPSTORE_HOME", str(visitor.home.path))
            return cli(*arguments)

    return run


def certificate(path):
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    day = datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem = serialization.Encoding.PEM
    signed = builder.add_extension(loopback, critical=False).sign(key, hashes.SHA256()).public_bytes(pem)
    path.write_bytes(signed + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return path


def test_a_third_party_audits_a_bucket_and_the_owner_checks_its_receipt(bucket, as_visitor, tmp_path):
    place = f"s3://{bucket}"
    grant = tmp_path / "grant"
    receipt = tmp_path / "receipt"
    make_vault(place)
    identity = as_visitor("identity").out.strip()
    assert cli("grant", place, identity, "--expires", "1d", "--out", grant).code == 0
    with serving_process(place, environment={"PDPSTORE_HOME": str(tmp_path / "prover")}) as (process, url):
        audit = ("audit", "--grant", grant, "--prover", url, "--json")
        ran = as_visitor(*audit, "--receipt", receipt)
        assert (ran.code, ran.json["vault"], ran.json["blocks_checked"]) == (0, place, 10)
        checked = cli("receipt", "verify", receipt, "--auditor", identity, "--json")
        assert (checked.code, checked.json["vaults"][0]["head"]) == (0, ran.json["head"])
        assert checked.json["vaults"][0]["known"]
        assert cli("receipt", "verify", receipt, "--auditor", cli("identity").out.strip()).code == 2
        assert cli("grant", place, identity, "--withdraw").code == 0
        assert as_visitor(*audit).code == 3
        assert cli("grant", place, identity, "--out", grant).code == 0
        flip(place, "a", BLOCK)
        ran = as_visitor(*audit, "--receipt", receipt)
        assert (ran.code, ran.json["findings"][0]["ranges"]) == (1, [[BLOCK, 2 * BLOCK]])
        assert cli("receipt", "verify", receipt).code == 1
        assert place in as_visitor("report", "--grant", grant, "--out", "-").out
    assert process.returncode == (0 if os.name == "posix" else 1)


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a signal")
def test_tls_and_records_kept_apart(tmp_path, visitor):
    place = tmp_path / "data"
    records = tmp_path / "records"
    pem = certificate(tmp_path / "tls.pem")
    pdpstore.init(place, records=records, block_size=BLOCK).put("a", b"1")
    grant = visitor.granted(place)
    with serving_process(place, "--records", records, "--tls-cert", pem) as (process, url):
        assert url.startswith("https://127.0.0.1:")
        assert visitor.audit(grant, url, ca_file=str(pem)).verdict == "intact"
        stranger = str(certificate(tmp_path / "other.pem"))
        assert "CERTIFICATE_VERIFY_FAILED" in visitor.audit(grant, url, ca_file=stranger).findings[0].advice
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130


def test_a_shutdown_lets_the_request_at_work_finish(folder, visitor, grant):
    working = threading.Event()
    reports = []

    def prover(handle, request):
        if request.call.route == "sweep-part":
            working.set()
            threading.Event().wait(0.5)
        return Prover(handle)

    with serving(folder, prover=prover) as url:
        auditing = threading.Thread(target=lambda: reports.append(visitor.audit(grant, url)))
        auditing.start()
        assert working.wait(30)
    auditing.join()
    assert reports[0].verdict == "intact"
    assert statuses(visitor.audit(grant, url)) == {"": "unreachable"}


def test_records_are_matched_with_their_vaults():
    vaults = ["s3://a", "s3://a=b", "c"]
    assert _records_by_vault(vaults, ["s3://a=b=s3://r", "c=x=y"]) == {"s3://a=b": "s3://r", "c": "x=y"}
    with pytest.raises(UsageError, match="whose records"):
        _records_by_vault(vaults, ["s3://r"])


def test_a_wrong_call_gets_one_message(folder, visitor, tmp_path):
    identity = str(visitor.identity)
    missing = tmp_path / "missing"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        calls = {
            ("serve", missing): "no vault",
            ("serve", folder, "--port", taken.getsockname()[1]): "cannot listen",
            ("serve", folder, "--port", 70_000): "65535",
            ("serve", folder, "--rate", 0): "at least 1",
            ("serve", folder, "--tls-key", missing): "--tls-cert",
            ("serve", folder, "--tls-cert", missing): "PEM",
            ("grant", folder): "--anyone",
            ("grant", folder, identity, "--anyone"): "either",
            ("grant", folder, identity[:-3]): "cut short",
            ("grant", folder, identity, "--expires", "soon"): "length of time",
            ("grant", folder, identity, "--expires", "9999y"): "100 years",
            ("grant", folder, identity, "--prover", "ftp://x"): "address",
            ("grant", folder, identity, "--name", "x" * 401): "400",
            ("grant", folder, identity, "--out", missing / "grant"): "No such file",
            ("grant", folder, identity, "--withdraw", "--out", missing): "makes no grant",
            ("receipt", "verify", missing): "cannot read",
            ("receipt", "verify", visitor.granted(folder)): "not the receipt",
        }
        for call, cause in calls.items():
            ran = cli(*call)
            assert (ran.code, cause in ran.err, ran.err.count("\n")) == (2, True, 1), (call, ran)


def test_a_grant_is_printed_and_an_identity_may_come_in_a_file(folder, visitor, tmp_path):
    (tmp_path / "id").write_text(f"{visitor.identity}\r\n", encoding="utf-16")
    terms = Grant.parse(cli("grant", folder, tmp_path / "id", "--prover", "https://audit.example/").out, "").terms
    assert (terms.auditor, terms.prover) == (visitor.key.public, "https://audit.example")
    assert terms.head == handle_of(folder).log.view().state.pin


def test_a_vault_is_opened_to_anyone_and_closed(folder, url, as_visitor, tmp_path):
    assert cli("grant", folder, "--anyone", "--prover", url, "--out", tmp_path / "public").code == 0
    assert as_visitor("audit", "--grant", tmp_path / "public").code == 0
    assert cli("grant", folder, "--anyone", "--withdraw", "--json").json["open"] is False
    assert as_visitor("audit", "--grant", tmp_path / "public").code == 3


def test_a_heartbeat_moves_the_head_and_nothing_else(folder):
    before = handle_of(folder).log.view()
    head = cli("heartbeat", folder, "--json").json["head"]
    after = handle_of(folder).log.view()
    assert (str(after.state.pin), after.number, after.totals()) == (head, before.number + 1, before.totals())
