"""The page's form, and its answers by analysis: optimising, headroom and what to fix first."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.app.web.browsing import (
    HOSTILE,
    KEY,
    answer_to,
    chart,
    cut_off,
    field,
    figures,
    finish,
    press,
    rate_field,
    ticks,
    upload,
)
from tests.reference import DATA
from tests.server import eventually

NODES = f"""Name;Service time (ms);MTTF;MTTR (min);Weight;Address;Owner <b>team</b>
{HOSTILE};4;10d;1,5;1;127.0.0.1:9001;ops
plain;10;20d;2;1;127.0.0.1:9002;ops
"""
FACTORY = (DATA / "inputs/systems/factory.csv").read_text()


def optimise(page):
    press(page, "Optimise")


def draw_the_curve(page):
    """It waits to be asked for if the answer was slow to come, as it may be on a busy machine."""
    if page.get_by_role("button", name="Draw the curve").is_visible():
        press(page, "Draw the curve")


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
    expect(field(page, 1, "MTTR")).to_have_value("1.5 min")
    expect(page.locator("#reading-warnings")).to_contain_text("<b>team</b>")
    page.keyboard.type("150/s")
    page.get_by_role("button", name="Optimise").click()
    expect(page.get_by_role("heading", name="The best shares")).to_be_focused()
    finish(page)
    draw_the_curve(page)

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
    assert 190 < now[-1]["x"] < 200, "Half of 200/s overloads the slow node."
    assert today in best
    assert min(each["y"] for each in best) < today["y"] < best[-1]["y"]
    highest = report["margin"]["sustained_arrival_rate"]
    assert figures(page)["Margin for traffic"] == [
        f"+{int(highest / 1.5 - 100)}%",
        f"the limit is {highest:.0f}/s",
    ]
    assert figures(page)["Margin, one down"] == ["overloads", "the limit is 100/s"]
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
    expect(field(unlocked, 1, "Queue limit")).to_have_value("7")
    expect(unlocked.get_by_text("on_failure flush")).to_be_visible()
    field(unlocked, 1, "MTTR").first.fill("30s")
    with unlocked.expect_request("**/v1/optimise*") as sent:
        unlocked.get_by_role("button", name="Optimise").click()
    first["repair_rate"] = 2
    read = [server.client.post("/v1/read", json=each).json() for each in (sent.value.post_data_json, system)]
    assert read[0]["system"] == read[1]["system"]


def test_the_form_shows_what_was_typed(unlocked):
    upload(unlocked, "name,cycle time,uptime,mttr,count\npress,4.5 min,99.95%,10min,120\n")
    expect(unlocked.locator(".node")).to_have_count(1)
    for label, typed in {"Speed": "4.5 min", "Uptime": "99.95%", "MTTR": "10min", "Count": "120"}.items():
        expect(field(unlocked, 1, label)).to_have_value(typed)
    unlocked.get_by_label("Arrival rate", exact=True).fill("900/h")
    upload(unlocked, "nodes:\n- {service_time: {p50: 20ms, p99: 200ms}, failure_rate: 2/d, mttr: 30}")
    expect(unlocked.get_by_label("Arrival rate", exact=True)).to_have_value("900/h")
    for label, typed in {"Speed": "p50 20ms, p99 200ms", "MTTF": "2/d", "MTTR": "30 s"}.items():
        expect(field(unlocked, 1, label)).to_have_value(typed)
    field(unlocked, 1, "Speed").fill("p50 30ms, p95 1s")
    field(unlocked, 1, "MTTF").fill("3 days")
    unlocked.get_by_text("Every field, as JSON").click()
    expect(unlocked.locator("#json")).to_have_value(re.compile("p95"))
    assert json.loads(unlocked.input_value("#json")) == {
        "arrival_rate": "900/h",
        "nodes": [{"service_time": {"p50": "30ms", "p95": "1s"}, "mttf": "3 days", "mttr": 30}],
    }


def test_a_factory_is_answered_in_its_own_units_with_round_ticks_and_a_finite_gain(unlocked):
    unlocked.set_viewport_size({"width": 340, "height": 700})
    upload(unlocked, FACTORY, name="the machines of the second floor, as they were last March.csv")
    unlocked.keyboard.type("20/h")
    optimise(unlocked)
    draw_the_curve(unlocked)
    gain, note = figures(unlocked)["Gain over weights by capacity"]
    assert 0 < float(gain.removesuffix("%")) < 5
    assert "equal weights would overload" in note
    assert ticks(unlocked, "gain", "x") == ["0 min", "10 min", "20 min", "30 min"]
    assert ticks(unlocked, "curve", "x") == ["0/h", "10/h", "20/h", "30/h"]
    assert all(re.fullmatch(r"\d(\.5)? h", tick) for tick in ticks(unlocked, "curve", "y"))
    (today,), best, _ = chart(unlocked, "curve")
    before, after = (best[best.index(today) + step] for step in (-1, 1))
    between = before["y"] + (after["y"] - before["y"]) * (today["x"] - before["x"]) / (
        after["x"] - before["x"]
    )
    assert between == pytest.approx(today["y"], rel=0.03)
    press(unlocked, "LiteLLM")
    expect(unlocked.locator("#configuration")).to_contain_text("Lathe")
    assert cut_off(unlocked) == []


def test_headroom_and_what_to_fix_first(unlocked):
    """One M/M/1 queue, whose time is 1 / (5 - 3): 1 s at a rate of 4, with an elasticity of 5 / (5 - 3)."""
    upload(unlocked, json.dumps({"arrival_rate": 3, "nodes": [{"name": HOSTILE, "service_rate": 5}]}))
    press(unlocked, "Headroom")
    expect(unlocked.get_by_label("at a target of")).to_be_focused()
    unlocked.keyboard.type("1s\n")
    expect(unlocked.get_by_role("heading", name="Headroom")).to_be_focused()
    shown = figures(unlocked, "plan-figures")
    assert (shown["Highest arrival rate"][0], shown["Room to grow"]) == ("4/s", ["+33%", "from 3/s"])
    expect(unlocked.locator("#plan-shares tbody tr > *").nth(1)).to_have_text("100.0%")
    press(unlocked, "What to fix first")
    expect(unlocked.locator("#plan-table tbody tr > *")).to_have_text([f"Make {HOSTILE} faster", "2.5%"])
    assert unlocked.locator("main img").count() == 0


def test_a_limit_is_held_or_refused_at_its_field(unlocked):
    unlocked.get_by_text("Outages, safety limits").click()
    highest_load = unlocked.get_by_label("Highest load")
    highest_load.fill("10%")
    optimise(unlocked)
    expect(highest_load).to_have_attribute("aria-invalid", "true")
    highest_load.fill("48%")
    optimise(unlocked)
    assert max(chart(unlocked, "load")[0]) == pytest.approx(0.48, abs=1e-3)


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
    check(field(unlocked, 5, "Speed"), "'extra': Speed is required")
    unlocked.get_by_role("button", name="Remove node 5").click()
    unlocked.get_by_label("Arrival rate", exact=True).fill("5000")
    check(unlocked.get_by_label("Arrival rate", exact=True), "overload")

    upload(unlocked, "name,service_rate\na,fast\nb,2\nc,<b>slow</b>\n")
    expect(unlocked.get_by_role("alert").locator("li")).to_contain_text(["Row 2", "<b>slow</b>"])
    upload(unlocked, '{"arrival_rate": 1, "nodes": [{"service_rate": -1}]}')
    expect(unlocked.get_by_role("alert")).to_contain_text("service_rate")
    expect(unlocked.locator("[aria-invalid]")).to_have_count(0)
    expect(field(unlocked, 1, "Name")).to_have_value("new-1")


def test_a_table_with_uptime_alone_is_completed_on_the_page(unlocked):
    upload(unlocked, "name,service rate,uptime\na,5,100%\nb,5,99%\n")
    expect(field(unlocked, 2, "MTTR")).to_be_focused()
    rate_field(unlocked).fill("3")
    optimise(unlocked)
    expect(unlocked.get_by_role("alert")).to_contain_text("Node 'b': Uptime needs MTTR beside it")
    field(unlocked, 2, "MTTR").fill("1s")
    optimise(unlocked)
    expect(unlocked.locator("#shares tbody th")).to_have_text(["a", "b"])


def test_a_surge_may_be_a_percentage_and_is_refused_in_the_forms_words(unlocked):
    unlocked.get_by_text("Outages, safety limits").click()
    surge = unlocked.get_by_label("Surge to stay safe in")
    surge.fill("lots")
    press(unlocked, "Recommend")
    expect(unlocked.get_by_role("alert")).to_contain_text("“Surge to stay safe in” must be")
    surge.fill("25%")
    expect(unlocked.locator("#surge-meaning")).to_have_text("1.25 times the traffic")
    unlocked.route("**/v1/recommend*", lambda route: route.abort())
    with unlocked.expect_request(re.compile(r"/v1/recommend.*surge=1\.25(&|$)")):
        unlocked.click("#recommend")


def test_an_idle_node_has_no_figures_and_a_kind_has_one_line_with_its_cost(unlocked):
    """Each of the three quick nodes is an M/M/1 queue, whose time is 1 / (101 - 1)."""
    nodes = [
        {"name": "quick", "service_rate": 101, "count": 3, "cost": "$2/h"},
        {"name": "slow", "service_rate": 0.03, "mttf": "1d", "mttr": "1min", "cost": "$0.5/h"},
    ]
    upload(unlocked, json.dumps({"arrival_rate": 3, "nodes": nodes}))
    optimise(unlocked)
    expect(unlocked.locator("#shares tbody tr > *")).to_have_text(
        [
            *("quick \xd7 3", "33.3%", "33.3%", "0.99%", "10 ms", "$2.00/h"),
            *("slow", "standby", re.compile("^0%|under"), re.compile("^0%|under"), "idle", "$0.50/h"),
        ]
    )
    assert figures(unlocked)["Cost"][0] == "$6.50/h"


def test_the_fields_of_real_nodes_can_be_entered(unlocked, server):
    upload(unlocked, '{"arrival_rate": 1, "nodes": [{"service_time": "20ms"}]}')
    for column in ("Slowdown", "Slows to", "Quota", "Quota window", "Cost", "Min count"):
        unlocked.get_by_label("Add a column").select_option(column)
    typed = {"Slowdown": "8: 1.5, 64: 6", "Slows to": "150%", "Slow every": "2d", "Slow for": "20min"}
    typed |= {"Quota": "600/min", "Quota window": "1min", "Cost": "$3.6/h", "Max count": "4"}
    for label, text in typed.items():
        field(unlocked, 1, label).fill(text)
    optimise(unlocked)
    expect(field(unlocked, 1, "Slows to")).to_be_focused()
    unlocked.keyboard.press("Control+A")
    unlocked.keyboard.type("50%")
    unlocked.route("**/v1/optimise*", lambda route: route.abort())
    with unlocked.expect_request("**/v1/optimise*") as sent:
        unlocked.click("#optimise")
    [node] = server.client.post("/v1/read", content=sent.value.post_data).json()["system"]["nodes"]
    assert node.pop("slowdown") == {"8": 1.5, "64": 6}
    assert node.pop("degraded") == pytest.approx(
        {"speed": 0.5, "failure_rate": 1 / 172_800, "repair_rate": 1 / 1_200}
    )
    assert [node[name] for name in ("max_rate", "rate_window", "cost", "max_count")] == pytest.approx(
        [10, 60, 0.001, 4]
    )
    for width in (1_100, 340):
        unlocked.set_viewport_size({"width": width, "height": 700})
        assert cut_off(unlocked) == []


def test_the_cheapest_fleet_and_its_frontier(unlocked):
    """M/M/1 queues, with a time of 1 / (rate - load). Four small ones take 0.2 s; a big one takes 0.125 s."""
    ranged = {"min_count": 0, "max_count": 8}
    nodes = [
        {"name": HOSTILE, "service_rate": 8, "count": 0, "cost": "$1/h", **ranged},
        {"name": "big", "service_rate": 20, "count": 1, "cost": "$10/h", **ranged},
    ]
    upload(unlocked, json.dumps({"arrival_rate": 12, "nodes": nodes}))
    unlocked.get_by_label("at a target of").fill("220ms")
    answer = answer_to(unlocked, "Cheapest fleet", "**/v1/cheapest*")
    shown = figures(unlocked, "plan-figures")
    assert (shown["Cost"][0], shown["Saving over your fleet"]) == ("$4.00/h", ["60.0%", "from $10.00/h"])
    expect(unlocked.locator("#frontier-table tr.chosen > *")).to_have_text(
        [f"4 \xd7 {HOSTILE} cheapest", "$4.00/h", "200 ms"]
    )
    (chosen,), (yours,), frontier, target = chart(unlocked, "frontier")
    assert [chosen["y"], yours["y"], target[0]["y"]] == pytest.approx([0.2, 0.125, 0.22])
    assert [point["x"] for point in frontier] == [fleet["cost"] for fleet in answer["frontier"]]
    assert unlocked.locator("main img").count() == 0


def test_a_routing_table_is_shown_and_drawn(unlocked):
    upload(unlocked, NODES)
    unlocked.keyboard.type("80/s")
    unlocked.get_by_text("Outages, safety limits").click()
    unlocked.select_option("#strategy", "table")
    optimise(unlocked)
    draw_the_curve(unlocked)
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


@pytest.mark.slow
def test_every_example_solves_and_fits_a_phone(unlocked):
    unlocked.set_viewport_size({"width": 340, "height": 700})
    examples = unlocked.locator("#example option").all_inner_texts()[1:]
    assert len(examples) >= 3
    for example in examples:
        unlocked.select_option("#example", example)
        optimise(unlocked)
        if example != "A production line":  # A network's curve takes a quarter of a minute.
            draw_the_curve(unlocked)
            assert unlocked.inner_text("#curve-note") == ""
            assert any(point["y"] for point in chart(unlocked, "curve")[1])
        assert unlocked.get_by_role("alert").all_inner_texts() == []
        assert unlocked.evaluate("document.documentElement.scrollWidth") <= 340
        assert cut_off(unlocked) == []
