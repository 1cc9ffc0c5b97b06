"""The user's typing owns the form: it outlasts reloads and files, and no answer is about anything else."""

import json
import math

import pytest
from playwright.sync_api import expect

from app.api import samples
from app.reading.units import read_rate, read_time
from solver.errors import Invalid
from tests.app.api.logs import NGINX, SECRET, access_log
from tests.app.web.browsing import field, finish, meaning, press, rate_field, start_upload, stored, upload

TABLE = "name,service time,mttf,mttr\na,4.5 min,120 h,3 h\nc,6 min,80 h,4 h\n"
LOG = access_log(requests=300)


def names(page):
    return page.get_by_label("Name", exact=True).evaluate_all("all => all.map((each) => each.value)")


def test_the_form_outlasts_a_reload_but_a_configuration_is_never_stored(unlocked, server):
    page = unlocked
    upload(page, NGINX, name="nginx.conf")
    field(page, 1, "Speed").fill("40ms")
    rate_field(page).fill("12/s")
    page.select_option("#objective", "p99")
    page.get_by_text("Every field, as JSON").click()
    page.fill("#json", NGINX)

    def check(page):
        expect(field(page, 1, "Speed")).to_have_value("40ms")
        expect(field(page, 2, "Address")).to_have_value("192.0.2.2:80")
        expect(rate_field(page)).to_have_value("12/s")
        expect(page.locator("#objective")).to_have_value("p99")
        expect(page.locator("#earlier-files")).to_contain_text("nginx.conf")

    page.reload()
    check(page)
    assert "40ms" in stored(page)
    assert not any(word in stored(page) for word in (SECRET, "proxy_pass", "open-sesame"))
    page.route("**/docs", lambda route: route.fulfill(body="The API", content_type="text/html"))
    page.get_by_role("link", name="API reference").click()
    page.go_back()
    check(page)

    other = page.context.new_page()
    other.goto(server.url)
    check(other)
    rate_field(other).fill("99/s")
    other.reload()
    page.reload()
    check(page)


def test_edits_outlast_each_new_reading_of_the_files(unlocked):
    page = unlocked
    upload(page, TABLE + "d,9 min,,\n", name="nodes.csv")
    rate_field(page).fill("9/h")
    field(page, 1, "Speed").fill("3 min")
    field(page, 2, "Name").fill("renamed")
    page.get_by_role("button", name="Remove node 3").click()
    page.get_by_role("button", name="Add a node").click()
    page.keyboard.type("extra")
    field(page, 3, "Speed").fill("2 min")

    def check(repair_time):
        expect(field(page, 1, "MTTR")).to_have_value(repair_time)
        expect(page.locator("#changes")).to_contain_text("Your edits were kept: Arrival rate, Speed of a")
        expect(field(page, 1, "Speed")).to_have_value("3 min")
        expect(rate_field(page)).to_have_value("9/h")
        assert names(page) == ["a", "renamed", "extra"]

    upload(page, samples.INCIDENTS, name="incidents.csv")
    check("8 min")
    press(page, "Remove incidents.csv")
    check("3 h")
    page.get_by_text("How to read the files").click()
    with page.expect_request("**/v1/read*"):
        page.get_by_role("button", name="Read again").click()
    finish(page)
    check("3 h")
    press(page, "Use the files' figures")
    assert names(page) == ["a", "c", "d"]
    press(page, "Undo")

    # A new version of the file overrules only what it changes itself.
    upload(page, TABLE.replace("4.5 min", "5 min"))
    expect(page.locator("#changes")).to_contain_text("The files replaced your edits: Speed of a.")
    expect(field(page, 1, "Speed")).to_have_value("5 min")
    assert names(page) == ["a", "renamed", "extra"]


def test_an_example_can_be_undone_and_typed_json_outlasts_a_cell(unlocked):
    page = unlocked
    field(page, 1, "Name").press_sequentially("my-")
    page.select_option("#example", "A production line")
    page.reload()
    press(page, "Undo")
    expect(field(page, 1, "Name")).to_have_value("my-new-1")
    press(page, "Undo")
    expect(field(page, 1, "Name")).to_have_value("new-1")
    press(page, "Redo")
    expect(field(page, 1, "Name")).to_have_value("my-new-1")

    page.get_by_text("Every field, as JSON").click()
    expect(page.locator("#json")).not_to_have_value("")
    typed = json.dumps(json.loads(page.input_value("#json")) | {"retries": 2})
    page.fill("#json", typed)
    field(page, 2, "Servers").fill("12")
    expect(page.locator("#json")).to_have_value(typed)
    page.route("**/v1/optimise*", lambda route: route.abort())
    with page.expect_request("**/v1/optimise*") as sent:
        page.click("#optimise")
    system = sent.value.post_data_json
    assert (system["retries"], system["nodes"][1]["servers"]) == (2, 12)


def test_a_question_waits_for_the_log_and_the_log_replaces_an_edited_example(unlocked):
    page, held = unlocked, []
    field(page, 1, "Speed").fill("25ms")
    page.route("**/v1/fit*", lambda route: held.append(route))
    page.route("**/v1/recommend*", lambda route: route.abort())
    start_upload(page, LOG)
    with page.expect_request("**/v1/recommend*") as sent:
        page.click("#recommend")
        held[0].continue_()
    assert "192.0.2.1:80" in sent.value.post_data
    assert "spot" not in sent.value.post_data
    rate_field(page).fill("7/s")
    press(page, "Bring it back")
    expect(field(page, 1, "Speed")).to_have_value("25ms")
    expect(page.locator("#files li")).to_have_count(0)


def test_no_question_is_answered_beside_files_that_were_not_read(unlocked):
    upload(unlocked, "name,service_rate\na,fast\n", name="bad.csv")
    press(unlocked, "Optimise")
    expect(unlocked.get_by_role("alert")).to_contain_text("have not been read into the form")
    expect(unlocked.locator("#answer")).to_be_hidden()


def test_a_configuration_adds_to_the_form_and_its_own_weights_count(unlocked):
    page = unlocked
    upload(page, "name,address,service time,weight\na,192.0.2.1:80,40ms,1\nb,192.0.2.2:80,90ms,1\n", name="t")
    rate_field(page).fill("9/s")
    page.reload()
    upload(page, NGINX)
    expect(page.locator("#dispatch")).to_have_value("round_robin")
    expect(field(page, 2, "Speed")).to_have_value("90ms")
    assert float(field(page, 1, "Weight now").input_value()) == 2
    field(page, 2, "Weight now").fill("5")
    upload(page, NGINX.replace("weight=2", "weight=7"))
    assert [float(field(page, node, "Weight now").input_value()) for node in (1, 2)] == [2, 5]


def test_each_cell_says_how_it_is_understood(unlocked):
    page = unlocked
    upload(page, TABLE)
    expect(meaning(field(page, 2, "Speed"))).to_have_text("6 min a job, 10/h")
    for label, typed, understood in [
        ("Speed", "5.5", "5.5 min a job, 10.9/h"),
        ("MTTF", "48", "2 days up"),
        ("MTTR", "1m", "1 minute down"),
        ("Speed", "5.5/s", "182 ms a job, 5.5/s"),
        ("Speed", "quick", "not understood"),
    ]:
        field(page, 2, label).fill(typed)
        expect(meaning(field(page, 2, label))).to_have_text(understood)
    rate_field(page).fill("20")
    expect(page.locator("#arrival-meaning")).to_have_text("20 jobs a second")
    field(page, 1, "Speed").fill("5.5")
    page.keyboard.press("Tab")
    expect(field(page, 1, "Speed")).to_have_value("5.5 min")
    page.get_by_text("Every field, as JSON").click()
    expect(page.locator("#json")).not_to_have_value("")
    assert json.loads(page.input_value("#json"))["nodes"][0]["service_time"] == "5.5 min"


def test_the_page_reads_times_and_rates_as_the_service_does(page):
    texts = [
        *("7", ".5", "1e3", "4ms", "4 µs", "10 Minutes", "3m", "3M", "2 mo", "1 yr.", "1h 30min", "5 mins"),
        *("01:30:00", "2 days, 1:00:00", "1:30", "PT90M", "P1DT2H", "P", "1,5 s", "0x10", "4 parsecs", ""),
        *(
            "200/min",
            "50 req/s",
            "50 RPS",
            "3 rph",
            "2 per month",
            "1/30d",
            "9 parts an hour",
            "5k/s",
            "1/0s",
        ),
        *("1 every 2 h", "5 MB/s", "3/constructor"),
    ]

    def served(read, text):
        try:
            return read(text, "s")
        except Invalid:
            return math.nan

    shown = page.evaluate(
        """async (texts) => {
            const { readTime, readRate } = await import("./static/quantities.js");
            return texts.map((text) => [readTime(text, "s"), readRate(text, "s")]);
        }""",
        texts,
    )
    for text, pair in zip(texts, shown, strict=True):
        expected = [served(read_time, text), served(read_rate, text)]
        assert pair == pytest.approx(expected, nan_ok=True), text


def test_a_log_keeps_what_only_an_earlier_table_gave_and_replaces_typed_json(unlocked):
    page = unlocked
    page.get_by_text("Every field, as JSON").click()
    page.fill("#json", '{"arrival_rate": 1, "nodes": [{"name": "typed", "service_rate": 2}]}')
    upload(page, "name,service time,cost\n192.0.2.1:80,9s,$3/h\n192.0.2.2:80,9s,$1/h\n")
    expect(page.locator("#unapplied")).to_be_hidden()
    page.reload()
    upload(page, LOG)
    expect(field(page, 1, "Cost")).to_have_value("$3/h")
    assert read_time(field(page, 1, "Speed").input_value()) == pytest.approx(0.04, rel=0.2)
