"""The report page, as a parser and as a real browser read it."""

import json
import os
import re
import shutil
import subprocess
from html import escape, unescape
from html.parser import HTMLParser

import pytest

import pdpstore
from pdpstore.audit.past_audits import Audited
from pdpstore.util.text import printable
from pdpstore.verifier.open_findings import Finding, OpenFinding
from pdpstore.watch import report_page
from tests.harness.audits import DAY, HOSTILE_KEYS, Clock
from tests.harness.support import BLOCK, cli, data, flip, host

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
# The page forbids scripts, so it is measured from a frame around it. The policy is taken out of the copy in the frame:
# the keys must be harmless without it.
FRAME = """<iframe width={width} height=800 srcdoc="{page}" onload="
  const inside = this.contentDocument, all = selector => [...inside.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({{
    title: inside.title,
    strangers: all('script, img, #forged').length,
    keys: all('.findings td > span.name').map(name => name.textContent),
    overflow: all('html, .scroll:has(.findings)').map(box => box.scrollWidth - box.clientWidth),
    invisible: all('rect').filter(mark => mark.getBoundingClientRect().width < 1).length,
  }})"></iframe>"""


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements = []
        self.texts = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def marks(self, kind):
        return [named for tag, named in self.elements if tag == "rect" and named["class"] == kind]


def page_of(*arguments):
    return Parsed(cli("report", *arguments, "--out", "-").out)


def hostile_page():
    """Such text in every place that a host or a prover can reach."""
    keys = [*HOSTILE_KEYS, *(f"{key}/{key}" for key in HOSTILE_KEYS), "long" * 256]
    found = [OpenFinding(Finding(key, "corrupt", [(0, 1)], key, key), 1, 1, "", 10**12) for key in keys]
    found.append(OpenFinding(Finding("long/" + keys[0], "records-damaged", [], ""), 1, 1))
    stories = [
        report_page.Story(key, [Audited(time=1, verdict="inconclusive", scope=key, cause=key)], []) for key in keys
    ]
    html = report_page.render([report_page.Story("vault", [Audited(time=1, verdict="damaged")], found), *stories], DAY)
    return html, [printable(one.finding.key) for one in found]


def test_hostile_text_makes_no_element_and_the_page_loads_nothing():
    html, keys = hostile_page()
    parsed = Parsed(html)
    assert set(keys) <= set(parsed.texts) and html.isascii()
    assert not {tag for tag, _ in parsed.elements} & {"script", "img", "link", "iframe"}
    named = [pair for _, attributes in parsed.elements for pair in attributes.items()]
    assert not [name for name, value in named if name.startswith(("on", "src")) or value == "forged"]
    assert all(value.startswith("#vault-") for name, value in named if name == "href")


@pytest.mark.slow
@pytest.mark.parametrize("width", [360, 1200])
def test_in_chromium_keys_stay_text_and_nothing_is_cut_off(tmp_path, width):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("it needs Chromium")
    html, keys = hostile_page()
    bare, policies = re.subn(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", html)
    (frame := tmp_path / "frame.html").write_text(FRAME.format(width=width, page=escape(bare)))
    flags = [*FLAGS.split(), "disable-sync", f"user-data-dir={tmp_path / 'profile'}", "dump-dom"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [chromium, *(f"--{flag}" for flag in flags), frame.as_uri()]
    dumped = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(unescape(re.search(r"<body>(.*)</body>", dumped, re.DOTALL)[1]))
    assert (policies, seen) == (
        1,
        {"title": "pdpstore audit report", "strangers": 0, "keys": keys, "overflow": [0, 0], "invisible": 0},
    )


def test_it_shows_verdicts_over_time_the_walk_and_where_the_damage_lies(local, folder, monkeypatch):
    local.put("film", data(40 * BLOCK))
    clock = Clock(monkeypatch)
    for day in range(3):
        clock.ahead = day * DAY
        local.audit(blocks=1, cover=10 * DAY, every=DAY)
    flip(folder, "film", 30 * BLOCK)
    clock.ahead = 3 * DAY
    assert cli("report", folder, "--audit", "--out", "-").code == 1
    parsed = page_of(folder)
    assert {"3 intact", "1 damaged", "film", "bytes 122,880 to 126,976 of 160.0 KiB"} <= set(parsed.texts)
    verdict, damage = parsed.marks("damaged")
    assert max(float(mark["x"]) for mark in parsed.marks("intact")) < float(verdict["x"])
    assert (damage["x"], damage["width"]) == ("750", "25")
    assert [round(float(mark["height"]) / 6) for mark in parsed.marks("walked")] == [1, 2, 3, 10]


def test_losses_are_summed_by_prefix(local, folder):
    for key in [*(f"2019/{n}" for n in range(8)), "2020/a", "2020/b"]:
        local.put(key, b"x")
        host(folder).delete(key)
    texts = page_of(folder, "--audit").texts
    assert texts[texts.index("2019/") :][:4] == ["2019/", "8", "2020/", "2"]


def test_it_never_claims_more_than_the_history_holds(local, folder, monkeypatch):
    local.put("a", b"x")
    local.put("b", b"y")
    assert "never audited" in page_of(folder).texts
    local.audit(prefix="a")
    assert "intact where audited" in page_of(folder).texts
    local.audit()
    Clock(monkeypatch).ahead = 9 * DAY
    assert "This verdict was 9 days old when the page was made." in page_of(folder).texts
    flip(folder, "b")
    assert (local.audit(prefix="b").verdict, local.audit(prefix="a").verdict) == ("damaged", "intact")
    assert ("span", {"class": "pill damaged"}) in page_of(folder).elements[:16]


def test_several_vaults_share_a_page_with_the_worst_first(local, folder, tmp_path):
    local.put("a", b"x")
    pdpstore.init(other := str(tmp_path / "other"), block_size=BLOCK).put("b", b"y")
    flip(other, "b")
    ran = cli("report", folder, other, "--audit", "--json", "--out", out := tmp_path / "page.html")
    assert (ran.code, [vault["verdict"] for vault in ran.json["vaults"]]) == (1, ["intact", "damaged"])
    texts = Parsed(out.read_text()).texts
    assert texts.index(other) < texts.index(folder)
    for wrong in (["--out", tmp_path / "no" / "page.html"], ["--out", "-", "--json"], ["--max-age", "1d"]):
        assert cli("report", folder, *wrong).code == 2


def test_the_page_can_say_when_each_object_was_last_checked(local, folder, monkeypatch):
    clock = Clock(monkeypatch)
    local.put("checked", b"x")
    local.audit(full=True)
    clock.ahead += DAY
    local.put("<newer>", b"y")
    assert "<newer>" not in Parsed(cli("report", folder, "--out", "-").out).texts
    texts = Parsed(cli("report", folder, "--checked", "--out", "-").out).texts
    _, never, older, moment = texts[texts.index("<newer>") :][:4]
    assert (never, older, moment[:2]) == ("not yet", "checked", "20")
