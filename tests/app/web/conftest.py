"""A real Chromium against a real server."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.app.web.browsing import KEY
from tests.server import PATIENCE_SECONDS, running_server

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PATIENCE_MS = 1_000 * PATIENCE_SECONDS


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("page"), api_key=KEY) as running:
        running.client.headers["Authorization"] = f"Bearer {KEY}"
        yield running


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=CHROMIUM,
            args=["--disable-gpu", "--disable-quic", "--disable-background-networking"],
        )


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
    """The page never stores the key, so it is typed in again after each load."""
    unlock = f"document.getElementById('key').value = {KEY!r}"
    page.evaluate(unlock)
    page.add_init_script(
        f"addEventListener('DOMContentLoaded', () => document.getElementById('key') && ({unlock}))"
    )
    return page
