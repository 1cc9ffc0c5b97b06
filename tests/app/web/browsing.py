"""What a user does on the page, and what the page then holds."""

import json
from contextlib import contextmanager

from playwright.sync_api import expect

KEY = "open-sesame"
HOSTILE = "<img src=x onerror=alert(1)>"


def upload(page, *contents, name="file"):
    """Returns once the files are read or refused."""
    start_upload(page, *contents, name=name)
    finish(page)


def start_upload(page, *contents, name="file"):
    """The files' names say nothing of their kinds."""
    files = [
        {"name": name, "mimeType": "text/plain", "buffer": each if isinstance(each, bytes) else each.encode()}
        for each in contents
    ]
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload").click()
    with page.expect_request("**/v1/*"):
        chooser.value.set_files(files)


def finish(page):
    expect(page.locator("#cancel")).to_be_hidden()


def press(page, button):
    page.get_by_role("button", name=button).click()
    finish(page)


@contextmanager
def keeping_answers(page, address):
    """Gives a list that gains the answer from this address. Chromium keeps no streamed body itself."""
    answers = []
    page.evaluate("""() => {
        const send = (window.plainFetch ??= fetch);
        window.answers = [];
        window.fetch = async (url, options) => {
            const response = await send(url, options);
            answers.push([String(url), response.clone().text()]);
            return response;
        };
    }""")
    with page.expect_request(address) as sent:
        yield answers
    text = page.evaluate("url => answers.find(([asked]) => asked === url)[1]", sent.value.url)
    answers.append(json.loads(text.splitlines()[-1]))


def answer_to(page, button, address):
    with keeping_answers(page, address) as answers:
        press(page, button)
    return answers[0]


def row_of(row):
    """A table row's cells, by their columns' titles."""
    return dict(
        row.locator("td").evaluate_all("cells => cells.map((td) => [td.dataset.title, td.textContent])")
    )


def field(page, node, label):
    return page.get_by_role("group", name=f"Node {node}", exact=True).get_by_label(label, exact=True)


def rate_field(page):
    return page.get_by_label("Arrival rate", exact=True)


def meaning(cell):
    return cell.locator("xpath=../../small")


def stored(page):
    """All that the browser keeps for the page."""
    return page.evaluate(
        "JSON.stringify([{ ...localStorage }, { ...sessionStorage }, document.cookie, location])"
    )


def chart(page, name):
    return page.evaluate("id => Chart.getChart(id).data.datasets.map((set) => set.data)", f"{name}-chart")


def ticks(page, name, axis):
    script = "([id, axis]) => Chart.getChart(id).scales[axis].ticks.map((tick) => tick.label)"
    return page.evaluate(script, [f"{name}-chart", axis])


def figures(page, card="figures"):
    """Each tile's value and note, by its title."""
    script = "tiles => tiles.map((tile) => [...tile.children].map((part) => part.textContent))"
    return {title: rest for title, *rest in page.locator(f"#{card} > div").evaluate_all(script)}


def cut_off(page):
    """The texts that are wider than their boxes, or beyond the window's edge."""
    return page.evaluate("""() => {
        const pen = document.createElement("canvas").getContext("2d");
        const arrow = 36;
        const isCut = (each) => {
            const { clientWidth: room, scrollWidth: needed } = each;
            if (each.getBoundingClientRect().right > innerWidth + 1) return true;
            if (!each.matches("select")) return room > 1 && needed > room + 1;
            pen.font = getComputedStyle(each).font;
            return pen.measureText(each.selectedOptions[0].text).width > room - arrow;
        };
        const shown = [...document.querySelectorAll("body *")].filter((each) => each.checkVisibility());
        return shown.filter(isCut).map((each) => each.value || each.textContent);
    }""")
