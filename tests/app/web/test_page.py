"""The web page, in a real Chromium against a real server."""

import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.server import eventually, running_server

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

KEY = "open-sesame"
HOSTILE = "<img src=x onerror=alert(1)>"
NODES = f"""Name;Service time (ms);MTTF;MTTR (min);Weight;Address;Owner <b>team</b>
{HOSTILE};4;10d;1,5;1;127.0.0.1:9001;ops
plain;10;20d;2;1;127.0.0.1:9002;ops
"""
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("page"), api_key=KEY) as running:
        running.client.headers["Authorization"] = f"Bearer {KEY}"
        yield running


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser, server):
    """A test fails too if the page raises, opens a dialog, breaks its policy or asks another host."""
    faults = []
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(server.url) or faults.append(sent.url))
        page.goto(server.url)
        yield page
    assert faults == []


@pytest.fixture
def unlocked(page):
    page.evaluate("key => { document.getElementById('key').value = key }", KEY)
    return page


def upload(page, text):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload").click()
    chooser.value.set_files({"name": "system", "mimeType": "text/plain", "buffer": text.encode()})


def finish(page):
    expect(page.get_by_role("button", name="Cancel")).to_be_hidden()


def optimise(page):
    page.get_by_role("button", name="Optimise").click()
    finish(page)


def field(page, node, label):
    return page.get_by_role("group", name=f"Node {node}", exact=True).get_by_label(label)


def chart(page, name):
    return page.evaluate("id => Chart.getChart(id).data.datasets.map((set) => set.data)", f"{name}-chart")


def test_from_upload_to_export(page, server):
    upload(page, NODES)
    expect(page.get_by_label("API key")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_contain_text("refused this key")
    page.get_by_label("API key").fill(KEY)
    page.keyboard.press("Enter")

    arrival_rate = page.get_by_label("Arrival rate", exact=True)
    expect(arrival_rate).to_be_focused()
    expect(arrival_rate).to_have_value("")
    expect(field(page, 1, "Name")).to_have_value(HOSTILE)
    expect(field(page, 1, "MTTR")).to_have_value("90 s")
    expect(page.locator("#reading-warnings")).to_contain_text("<b>team</b>")
    page.keyboard.type("150/s\n")
    expect(page.get_by_role("heading", name="The best shares")).to_be_focused()
    finish(page)

    def answer(route, **options):
        return server.client.post(f"/v1/{route}", content=NODES, params={"arrival_rate": 150, **options})

    report = answer("optimise").json()
    weights = [node["weight"] for node in report["nodes"]]
    expect(page.locator("#shares tbody th")).to_have_text([HOSTILE, "plain"])
    expect(page.locator("#shares td:first-of-type")).to_have_text([f"{each:.1%}" for each in weights])
    expect(page.locator("#figures")).to_contain_text(f"{report['baselines']['current']['gain']:.1%}")
    assert chart(page, "shares") == [pytest.approx(weights), [0.5, 0.5]]
    assert chart(page, "load") == [pytest.approx([node["utilisation"] for node in report["nodes"]])]
    (today,), best, now = chart(page, "curve")
    assert today == {"x": 150, "y": pytest.approx(report["mean_response_time"])}
    assert now[-1]["y"] is None, "Half of the highest rate overloads the slow node."
    assert min(each["y"] for each in best) < today["y"] < best[-1]["y"]
    assert page.locator("main img, main b").count() == 0

    page.get_by_role("button", name="nginx").click()
    page.get_by_role("button", name="Copy").click()
    expect(page.locator("#copied")).to_have_text("Copied.")
    copied = page.evaluate("navigator.clipboard.readText()")
    servers = re.findall(r"(?m)^ +server .*", copied)
    assert len(servers) == 2
    assert servers == re.findall(r"(?m)^ +server .*", answer("export", format="nginx").text)

    field(page, 2, "Speed").fill("5ms")
    expect(page.get_by_text("The system has changed")).to_be_visible()


def test_an_edit_loses_no_field_and_rounds_no_other(unlocked, server):
    unusual = {"queue_limit": 7, "on_failure": "flush", "repair_cv": 2, "accepts_when_down": False}
    first = {"name": "a", "service_rate": 10 / 3, "failure_rate": 1 / 777.7, "repair_rate": 0.3, **unusual}
    system = {
        "arrival_rate": 2,
        "time_unit": "min",
        "stages": [
            {"name": "in", "strategy": "fixed", "nodes": [first], "next": {"out": 0.9}},
            {"name": "out", "nodes": [{"name": "b", "service_rate": 9}], "arrival_rate": 0.25},
        ],
    }
    upload(unlocked, json.dumps(system))
    expect(unlocked.get_by_text("queue_limit 7")).to_be_visible()
    field(unlocked, 1, "MTTR").first.fill("30s")
    with unlocked.expect_request("**/v1/optimise*") as sent:
        unlocked.get_by_role("button", name="Optimise").click()
    first["repair_rate"] = 2
    read = [server.client.post("/v1/read", json=each).json() for each in (sent.value.post_data_json, system)]
    assert read[0]["system"] == read[1]["system"]


def test_errors_appear_beside_their_field(unlocked):
    def check(control, words):
        optimise(unlocked)
        expect(control).to_be_focused()
        expect(control).to_have_attribute("aria-invalid", "true")
        expect(control).to_have_accessible_description(re.compile(words))

    field(unlocked, 3, "MTTR").fill("<i>soon</i>")
    check(field(unlocked, 3, "MTTR"), "'old'.*<i>soon</i>")
    field(unlocked, 3, "MTTR").fill("1min")
    unlocked.get_by_role("button", name="Add a node").click()
    unlocked.keyboard.type("extra")
    field(unlocked, 5, "Weight now").fill("1")
    check(field(unlocked, 5, "Speed"), "'extra'")
    unlocked.get_by_role("button", name="Remove node 5").click()
    unlocked.get_by_label("Arrival rate", exact=True).fill("5000")
    check(unlocked.get_by_label("Arrival rate", exact=True), "overload")

    upload(unlocked, '{"arrival_rate": 1, "nodes": [{"service_rate": -1}]}')
    expect(unlocked.get_by_role("alert")).to_contain_text("service_rate")
    expect(unlocked.locator("[aria-invalid]")).to_have_count(0)
    expect(field(unlocked, 1, "Name")).to_have_value("new-1")


def test_a_routing_table_is_shown_and_drawn(unlocked):
    unlocked.select_option("#strategy", "table")
    optimise(unlocked)
    unlocked.get_by_text("Weights for each outage").click()
    expect(unlocked.locator("#routing-table tbody th").first).to_have_text("(none)")
    assert unlocked.inner_text("#curve-note") == ""
    assert chart(unlocked, "curve")[1][0]["y"] > 0


def test_cancel_stops_the_work_on_the_server(unlocked, server):
    nodes = [{"service_rate": 1 + index / 99, "mttf": 90 + index, "mttr": 9} for index in range(400)]
    upload(unlocked, json.dumps({"arrival_rate": 800, "nodes": nodes}))
    expect(unlocked.locator(".node")).to_have_count(400)
    unlocked.select_option("#objective", "p99")
    (worker,) = server.workers()
    with unlocked.expect_response("**/v1/optimise*"):
        unlocked.click("#optimise")
    expect(unlocked.locator("#progress")).to_be_visible()
    expect(unlocked.locator("#status")).not_to_be_empty()
    unlocked.click("#cancel")
    expect(unlocked.locator("#status")).to_have_text("Cancelled.")
    expect(unlocked.locator("#answer")).to_be_hidden()
    eventually(lambda: worker not in server.workers())


def test_every_example_solves_and_fits_a_phone(unlocked):
    unlocked.set_viewport_size({"width": 340, "height": 700})
    examples = unlocked.locator("#example option").all_inner_texts()[1:]
    assert len(examples) >= 3
    for example in examples:
        unlocked.select_option("#example", example)
        optimise(unlocked)
        assert unlocked.get_by_role("alert").all_inner_texts() == []
        assert unlocked.inner_text("#curve-note") == ""
        assert any(point["y"] for point in chart(unlocked, "curve")[1])
        assert unlocked.evaluate("document.documentElement.scrollWidth") <= 340
