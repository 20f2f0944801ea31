"""What people type is not misread, and what they need each day is at hand."""

import io
import json
import shlex
import time

import pytest

import pdpstore
from pdpstore.cli import app, overview, typed_values
from pdpstore.watch.alerts import Webhook
from tests.harness.proxy import Reply, proxy_for
from tests.harness.support import BLOCK, cli, data


@pytest.fixture
def vault(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vault = pdpstore.init("my vault", block_size=BLOCK)
    vault.put("precious", data(20 * BLOCK))
    return vault


@pytest.mark.parametrize("place", ["s3:offsite", "b2:bucket/x", "arn:aws:s3:::offsite", "me@host:/backups", ":s3:x"])
def test_another_tools_remote_is_refused(vault, tmp_path, place):
    for words in (["init", place], ["site", "add", vault.place, place], ["cp", f"{vault.place}/precious", place]):
        ran = cli(*words)
        assert (ran.code, "s3://" in ran.err) == (2, True), ran.err
    assert [path.name for path in tmp_path.iterdir()] == ["my vault"]
    assert cli("init", "./s3:x").code == cli("status", "s3:x").code == 0


@pytest.mark.parametrize("home", ["~", "$HOME", "${HOME}"])
def test_home_shorthands_are_expanded(tmp_path, monkeypatch, home):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert pdpstore.init(f"{home}/v", block_size=BLOCK).place == str(tmp_path / "v")
    assert cli("key", "export", f"{home}/v", "--out=~/key").code == 0
    assert (tmp_path / "key").exists()


@pytest.mark.parametrize(
    "text, seconds", [("1h30m", 5400), ("30 days", 2_592_000), ("1 h 5 s", 3605), ("6mo", 15_552_000)]
)
def test_lengths_of_time(text, seconds):
    assert typed_values.parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["6M", "500ms", "90", "1h30", "-1d", "1,5h", ""])
def test_an_ambiguous_length_of_time_is_refused(text):
    with pytest.raises(pdpstore.UsageError):
        typed_values.parse_duration(text)


@pytest.mark.parametrize(
    "text", ["2030-01-02T03:04:00Z", "2030-01-02 03:04 UTC", "2030-01-02 03:04", "2030-01-02T05:04+02:00"]
)
def test_every_date_that_is_printed_can_be_typed(vault, text):
    granted = cli("grant", vault.place, "--anyone", "--expires", text, "--json")
    assert abs(typed_values.parse_date(granted.json["expires"]) - 1_893_553_440) < 60
    assert cli("log", vault.place, "--until", text).code == 0


def test_shares_take_a_percent_sign_and_a_tiny_sample_draws_a_warning(vault):
    ran = cli("audit", vault.place, "--damage", "1%", "--confidence", "99.9%", "--json")
    assert (ran.json["damage_rate"], ran.json["confidence"], ran.err) == (0.01, 0.999, "")
    assert "write 1%" in cli("audit", vault.place, "--damage", "1").err


def test_status_and_the_page_lead_with_health_and_advice_can_be_pasted(vault, tmp_path):
    (tmp_path / "my vault/precious").rename(tmp_path / "my vault/moved")
    advice = cli("audit", vault.place).out.partition("If it was moved, run `")[2].partition("`")[0]
    lines = cli("status", vault.place).out.splitlines()
    assert "damaged" in lines[1] and "precious (missing)" in lines[2] and "1 untracked" in lines[4]
    assert "1 untracked" in cli("report", vault.place, "--out", "-").out
    assert cli(*shlex.split(advice)[1:]).code == cli("audit", vault.place).code == 0


@pytest.fixture
def service():
    with proxy_for("http://127.0.0.1:9") as proxy:
        proxy.spoil("POST", lambda _: Reply(200))
        yield proxy


def test_alerts_name_the_object_and_end_with_an_all_clear(vault, tmp_path, service):
    hooks = ["--webhook", f"{service.endpoint}/events", "--webhook", f"healthchecks+{service.endpoint}/check"]
    path = tmp_path / "my vault/precious"
    for step in (lambda: None, path.unlink, lambda: path.write_bytes(data(20 * BLOCK)), lambda: None):
        step()
        cli("watch", vault.place, "--once", *hooks)
    events = [json.loads(one.body) for one in service.requests if one.target == "/events"]
    assert [event["event"] for event in events] == ["damage", "all-clear"]
    assert "precious (missing)" in events[0]["text"] and "pdpstore accept" in events[0]["text"]
    assert [one.target for one in service.requests if "check" in one.target] == [
        "/check",
        "/check/fail",
        "/check",
        "/check",
    ]


def test_slack_and_teams_get_their_own_forms_and_names_stay_text(service):
    for name in ("slack", "teams"):
        Webhook(f"{name}+{service.endpoint}").send({"event": "damage", "text": "<!channel>"})
    slack, teams = (json.loads(one.body) for one in service.requests)
    assert slack["text"] == "&lt;!channel&gt;"
    assert teams["attachments"][0]["content"]["type"] == "AdaptiveCard"


def test_help_groups_every_command_and_each_example_parses():
    root = app.typer.main.get_command(app.build())
    assert root.commands.keys() == overview.EXAMPLES.keys()
    assert "Recover and maintain:" in cli("--help").out
    for name, example in overview.EXAMPLES.items():
        assert example in cli("help", name).out
        assert cli(*shlex.split(example)[1:], "--help").code == 0, example


def test_a_deployed_application_needs_only_a_key_file(vault, tmp_path, monkeypatch):
    other = pdpstore.init("other", block_size=BLOCK)
    keys = [cli("member", "key", place, "--name", "web").out for place in (vault.place, other.place)]
    (tmp_path / "keys").write_text("# two vaults\n" + "".join(keys), "utf-16")
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "container"))
    assert "member join" in cli("ls", other.place).err
    monkeypatch.setenv("PDPSTORE_KEY_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("PDPSTORE_VAULT", other.place)
    for place in (vault.place, other.place):
        pdpstore.open(place).put("new", b"x")
    assert [cli(command).code for command in ("ls", "status", "audit", "log")] == [0] * 4
    assert next(other.log()).writer == "web"


def test_a_bandwidth_limit_makes_reads_wait(vault, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    assert cli("audit", vault.place, "--bwlimit", "1KiB/s").code == 0
    assert max(waits) > 20 * BLOCK / 1024
    assert cli("audit", vault.place, "--bwlimit", "10Mb").code == 2


def test_rm_can_be_rehearsed_and_asks_before_emptying_a_vault(vault, monkeypatch):
    assert cli("rm", "-r", vault.place, "--dry-run").out == "would delete precious\n"
    monkeypatch.setattr("sys.stdin", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})("n\ny\n"))
    assert [cli("rm", "-r", vault.place).code for _ in range(2)] == [2, 0]


def test_init_suggests_adopt_where_there_are_objects(tmp_path):
    (tmp_path / "a").touch()
    assert "pdpstore adopt" in cli("init", tmp_path, "--block-size", "4K").out
