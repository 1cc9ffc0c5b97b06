"""The manual's examples run, and its links lead somewhere.

A page's `sh` blocks run in order, then its `python` blocks as one program, in a copy of the repository's
examples with a real server in place of the one on port 8000. Other blocks are only for reading.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import httpx
import pytest

import apportion
from tests.server import ROOT, running_server

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("examples/**/*.md"))]
FENCED = re.compile(r"(?ms)^ *```(\w*)[^\n]*\n(.*?)^ *```$")
# curl exits with 0 whatever the status, so refusals are looked for in what it prints.
REFUSAL = re.compile(r'"status": ?[45]\d\d,\s*"code": ?"(\w+)"')


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=[str(page.relative_to(ROOT)) for page in pages])


def text_of(page):
    return page.read_text(encoding="utf-8")


def programs(page):
    """Each program's interpreter, its code, and the rest of its section, where a refusal may be expected."""
    text = text_of(page)
    blocks = [(block[1], textwrap.dedent(block[2]), block.end()) for block in FENCED.finditer(text)]
    for language, code, end in blocks:
        if language == "sh":
            yield ["bash", "-euo", "pipefail"], code, text[end:].split("\n## ")[0]
    if python := "\n".join(code for language, code, _ in blocks if language == "python"):
        yield [sys.executable], python, text


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("docs")) as running:
        yield running


@each_page([page for page in PAGES if any(programs(page))])
@pytest.mark.slow
def test_the_examples_run(page, server, tmp_path):
    for folder in ("examples", "tests/data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "no_proxy": "127.0.0.1"}
    for interpreter, code, rest in programs(page):
        assert not re.search(r"(?m)^(make|pip|docker) ", code), "Set-up commands belong in a console block."
        if "curl " in code and not shutil.which("curl"):
            pytest.skip("curl is not installed")
        local = re.sub(r"(127\.0\.0\.1|localhost):8000", server.url.removeprefix("http://"), code)
        done = subprocess.run(
            [*interpreter, "-c", local],
            cwd=tmp_path,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"
        for refusal in REFUSAL.findall(done.stdout):
            assert re.search(f'[`"]{refusal}[`"]', rest), f"{code}\n{done.stdout}"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", FENCED.sub("", text_of(page)))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", text_of(page)))
    for link in re.findall(r'(?:\]\(|src=")(?!\w+:)([^\s")]+)', prose):
        file, _, anchor = unquote(link).partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            yield link


@each_page(PAGES)
def test_relative_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `top`\n[a](#the-top) [b](page.md#end) ![c](absent.png) [d](https://example.com)")
    assert list(broken_links(page)) == ["page.md#end", "absent.png"]


def assert_shown_part_of(shown, answer):
    if isinstance(shown, dict):
        for key, part in shown.items():
            assert_shown_part_of(part, answer[key])
    elif isinstance(shown, list):
        for part, whole in zip(shown, answer, strict=True):
            assert_shown_part_of(part, whole)
    else:
        assert shown == (float(f"{answer:.4g}") if isinstance(answer, float) else answer)


def test_the_readme_shows_the_real_answer(server):
    (shown,) = [block[2] for block in FENCED.finditer(text_of(ROOT / "README.md")) if block[1] == "json"]
    body = (ROOT / "examples/backends.json").read_bytes()
    answer = httpx.post(f"{server.url}/v1/optimise", content=body, timeout=60, trust_env=False)
    assert_shown_part_of(json.loads(shown), answer.json())


def test_the_tutorial_shows_the_real_figures():
    text, shop = text_of(ROOT / "docs/tutorial.md"), ROOT / "examples/shop"
    shown = {block[1]: set(block[2].splitlines()) for block in FENCED.finditer(text)}
    fitted = apportion.fit(shop / "access.log.gz", config=shop / "nginx.conf")
    assert shown["yaml"] <= set(fitted.yaml.splitlines())
    answer = apportion.recommend(fitted.yaml, config=shop / "nginx.conf", emit="diff")
    assert shown["diff"] <= set(answer.configuration.splitlines())
    rows = {(row.dispatch, row.weighting): row for row in answer.alternatives}
    table = re.findall(r"\| (\w+ \w+), (\w+) weights.*?\| (\d+) ms \|", text)
    assert (len(table), answer.dispatch) == (3, "least_connections")
    for rule, weighting, mean in table:
        row = rows[rule.lower().replace(" ", "_"), weighting]
        assert row.mean_response_time * 1000 == pytest.approx(int(mean), rel=0.04)
