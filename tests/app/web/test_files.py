"""The page's main path: from a user's own files to a recommended configuration."""

import gzip
import re
from random import Random

import pytest
from playwright.sync_api import expect

from app.api import samples
from tests.app.api.logs import NGINX, SECRET, START, access_log, is_in_use
from tests.app.web.browsing import (
    HOSTILE,
    answer_to,
    chart,
    cut_off,
    field,
    figures,
    finish,
    keeping_answers,
    meaning,
    press,
    row_of,
    stored,
    upload,
)
from tests.reference import DATA

INPUTS = DATA / "inputs"
KINDS = {
    "system": [*INPUTS.glob("systems/*")],
    "config": [*INPUTS.glob("configs/*")],
    "requests": [INPUTS / "logs/access.log", INPUTS / "logs/trace.csv"],
    "incidents": [*INPUTS.glob("logs/*.json"), *INPUTS.glob("logs/[lmr]*.csv")],
}


def kinds(page):
    return page.locator("#files select").evaluate_all("all => all.map((each) => each.value)")


def test_each_file_is_told_by_its_content(page):
    page.route("**/v1/*", lambda route: route.abort())
    expected = [(kind, path.read_bytes()) for kind, paths in KINDS.items() for path in paths]
    expected += [("config", NGINX), ("requests", gzip.compress(b"a log")), ("requests", samples.REQUESTS)]
    expected += [
        ("requests", '{"DownstreamStatus":200,"ServiceAddr":"a:80","time":"2025-03-04T10:00:00Z"}\n'),
        ("requests", '{"timestamp": 1000, "input_length": 1126, "output_length": 98}\n'),
        ("incidents", '[{"name": "a", "results": [{"duration": 3, "success": true}]}]'),
        ("incidents", "2025-03-04 10:00, success\n"),
        ("config", "http:\n  services:\n    web:\n      loadBalancer:\n        servers: []\n"),
        ("config", "apiVersion: gateway.networking.k8s.io/v1\nkind: HTTPRoute\n"),
    ]
    assert len(expected) > 20
    upload(page, *(content for _, content in expected))
    assert kinds(page) == [kind for kind, _ in expected]


def test_a_wrong_guess_can_be_changed_and_an_incident_log_keeps_the_rest_as_typed(unlocked):
    upload(unlocked, "name,service time,mttf,mttr\na,4.5 min,120 h,3 h\nc,6 min,80 h,4 h\n")
    unlocked.keyboard.type("9/h")
    upload(unlocked, (INPUTS / "logs/date_only.xlsx").read_bytes(), name="outages.xlsx")
    expect(unlocked.get_by_role("alert")).to_be_visible()
    with unlocked.expect_request("**/v1/*"):
        unlocked.get_by_label("What outages.xlsx is").select_option("incidents")
    finish(unlocked)
    assert kinds(unlocked) == ["incidents"]
    upload(
        unlocked, "name,service time,mttf,mttr\na,4.5 min,120 h,3 h\nc,6 min,80 h,4 h\n", samples.INCIDENTS
    )
    expect(field(unlocked, 1, "MTTR")).to_have_value("8 min")
    expect(field(unlocked, 1, "Speed")).to_have_value("4.5 min")
    expect(field(unlocked, 2, "MTTF")).to_have_value("80 h")
    expect(unlocked.get_by_label("Arrival rate", exact=True)).to_have_value("9/h")


def test_a_dropped_configuration_asks_for_what_it_lacks(unlocked):
    two = NGINX + "upstream other { server 192.0.2.9:80; }"
    transfer = unlocked.evaluate_handle(
        """([text, name]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([text], name));
            return transfer;
        }""",
        [two, HOSTILE],
    )
    unlocked.dispatch_event("h1", "drop", {"dataTransfer": transfer})
    expect(unlocked.get_by_label("configuration: name")).to_be_focused()
    expect(unlocked.locator("#files span")).to_have_text(HOSTILE)
    unlocked.keyboard.type("web\n")
    expect(field(unlocked, 1, "Speed")).to_be_focused()
    expect(field(unlocked, 1, "Address")).to_have_value("192.0.2.1:80")
    expect(field(unlocked, 1, "Weight now")).to_have_value(re.compile("^2"))
    expect(unlocked.locator("#name")).to_have_value("web")
    assert SECRET not in unlocked.content()


def test_from_a_log_and_a_configuration_to_a_recommendation(unlocked):
    upload(unlocked, access_log(), f"# caf\xe9{NGINX}".replace("\n", "\r\n").encode("cp1252"))
    expect(unlocked.locator("#check")).to_contain_text("The log has a mean of")
    expect(unlocked.get_by_label("Balancer", exact=True)).to_have_value("nginx")
    expect(unlocked.get_by_label("Its rule now")).to_have_value("round_robin")
    unlocked.get_by_text("Outages, safety limits").click()
    unlocked.get_by_label("simulation's precision").select_option("0.03")
    answer = answer_to(unlocked, "Recommend", "**/v1/recommend*precision=0.03*")
    [chosen] = (row for row in answer["alternatives"] if row["recommended"])
    # What follows the figures may name options, which the page puts in the form's words.
    expect(unlocked.locator("#advice")).to_contain_text(answer["advice"].partition(";")[0].replace("_", " "))
    assert "_" not in unlocked.inner_text("#advice")
    shown = row_of(unlocked.locator("#rules tr.chosen"))
    times = {"Mean": chosen["mean_response_time"], "p99": chosen["p99"]}
    for title, time in (times | {"One node slow": chosen["slow"]["mean_response_time"]}).items():
        assert float(shown[title].removesuffix(" ms")) == pytest.approx(1e3 * time, rel=0.006)
    assert re.fullmatch(r"\+\d+%", shown["Margin"])
    assert shown["Method"] == ("simulated" if chosen["method"] == "simulation" else "analysed")
    [now] = filter(is_in_use, answer["alternatives"])
    assert chart(unlocked, "gain")[0][:2] == [chosen["mean_response_time"], now["mean_response_time"]]
    assert "Gain over your set-up" in figures(unlocked)
    expect(unlocked.locator("#rules tr").filter(has=unlocked.get_by_text("now", exact=True))).to_contain_text(
        "Round robin, yours"
    )
    unlocked.get_by_label("Show every choice").check()
    expect(unlocked.locator("#rules tbody tr")).to_have_count(len(answer["alternatives"]))
    press(unlocked, "Copy")
    expect(unlocked.locator("#copied")).to_have_text("Copied.")
    assert unlocked.evaluate("navigator.clipboard.readText()") == answer["diff"]
    expect(unlocked.locator("#configuration .added").first).to_be_visible()
    with unlocked.expect_download() as download:
        unlocked.get_by_role("button", name="Download the edited file").click()
    edited = download.value.path().read_bytes()
    assert edited == answer["configuration"].encode("cp1252")
    assert edited.startswith(b"# caf\xe9\r\n")
    assert SECRET.encode() in edited
    assert b"non_idempotent" not in edited
    for width in (960, 700, 340):
        unlocked.set_viewport_size({"width": width, "height": 700})
        expect(unlocked.locator("#rules")).to_be_visible()
        assert cut_off(unlocked) == []
    unlocked.reload()
    assert SECRET not in stored(unlocked)


def test_reading_again_with_tokens_gives_quotas_and_prices_and_keeps_the_typed_speed(unlocked):
    limits = "rpm: 500, tpm: 100000, input_cost_per_token: 0.000002, output_cost_per_token: 0.00001"
    upload(unlocked, f"model_list:\n- model_name: chat\n  litellm_params: {{model: openai/a, {limits}}}\n")
    field(unlocked, 1, "Speed").fill("2s")
    expect(meaning(field(unlocked, 1, "Quota"))).to_have_text("8.33 jobs a second")
    unlocked.get_by_text("How to read the files").click()
    unlocked.get_by_label("Configuration: tokens").fill("900,100")
    unlocked.keyboard.press("Enter")
    expect(meaning(field(unlocked, 1, "Quota"))).to_have_text("1.67 jobs a second")
    assert float(field(unlocked, 1, "Cost per job").input_value()) == pytest.approx(0.0028)
    expect(field(unlocked, 1, "Speed")).to_have_value("2s")


def test_a_fitted_kind_has_one_line_and_a_plot_with_its_range(unlocked):
    log = "time,node,duration_ms\n"
    random, now = Random(1), 0.0
    for _ in range(900):
        now += random.expovariate(30)
        log += f"{START + now:.3f},pod{random.randrange(3)},{random.gammavariate(4, 10):.1f}\n"
    with keeping_answers(unlocked, "**/v1/fit*") as answers:
        upload(unlocked, log)
    nodes = answers[0]["check"]["nodes"]
    expect(unlocked.locator(".node")).to_have_count(1)
    expect(unlocked.locator("#fit-node option")).to_have_text([f"{nodes[0]['kind']} \xd7 3"])
    measured, fitted, _, low = chart(unlocked, "fit")
    assert measured == [
        {"x": each["rate"], "y": each["response_time"]} for node in nodes for each in node["points"]
    ]
    assert measured
    assert [point["y"] for point in fitted] == [each["response_time"] for each in nodes[0]["curve"]]
    assert low[0]["y"] == nodes[0]["curve"][0]["low"]
