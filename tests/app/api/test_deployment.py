"""Behind a proxy, called from other sites' pages, and in a container."""

import json
import re
import socket

import httpx
import pytest
import yaml

from app.health_check import is_alive
from app.settings import Settings
from tests.app.api.asking import SINGLE, answer, problem
from tests.server import ROOT, running_server

PREFIX = "/tools/apportion"
SITE = "https://tools.example.com"
KEY = {"X-API-Key": "key"}
PREFLIGHT = {
    "Origin": SITE,
    "Access-Control-Request-Method": "POST",
    "Access-Control-Request-Headers": "authorization,content-type,x-api-key",
}


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    settings = {
        "root_path": f"{PREFIX}/",
        "cors_origins": f"http://localhost:3000, {SITE}/",
        "api_key": "key",
    }
    with running_server(tmp_path_factory.mktemp("proxied"), **settings) as server:
        yield server.client


@pytest.mark.parametrize("sent", ["", PREFIX], ids=["stripped", "kept"])
def test_every_address_given_out_has_the_prefix(proxied, sent):
    saved = proxied.post(f"{sent}/v1/systems", json=SINGLE, headers=KEY)
    assert saved.headers["location"] == f"{PREFIX}/v1/systems/{saved.json()['id']}"
    answer(proxied.get(saved.headers["location"], headers=KEY))
    redirect = proxied.post(f"{sent}/v1/read/?arrival_rate=1%2Fs", headers=KEY)
    assert redirect.headers["location"] == f"{PREFIX}/v1/read?arrival_rate=1%2Fs"
    assert proxied.get(f"{sent}/docs/").headers["location"] == f"{PREFIX}/docs"
    assert answer(proxied.get(f"{sent}/openapi.json"))["servers"] == [{"url": PREFIX}]
    links = re.findall(r'(?:src|href)="([^"#]+)"', proxied.get(f"{sent}/").text)
    assert len(links) >= 3
    for link in links:
        assert link.startswith(f"{PREFIX}/")
        assert proxied.get(sent + link.removeprefix(PREFIX)).status_code == 200


@pytest.mark.parametrize("sent", ["", PREFIX], ids=["stripped", "kept"])
def test_the_key_guards_the_same_routes_under_a_prefix(proxied, sent):
    problem(proxied.post(f"{sent}/v1/read", json=SINGLE), 401, "unauthorised")
    problem(proxied.post(f"{PREFIX}{PREFIX}/v1/read", json=SINGLE), 404, "not_found")
    answer(proxied.get(f"{sent}/healthz"))


def test_the_bare_prefix_leads_to_the_page(proxied):
    assert proxied.get(PREFIX).headers["location"] == f"{PREFIX}/"


def test_a_preflight_needs_no_key_and_a_page_can_read_every_answer(proxied):
    preflight = proxied.options("/v1/optimise", headers=PREFLIGHT)
    assert (preflight.status_code, preflight.headers["access-control-allow-origin"]) == (200, SITE)
    for key, status in (({}, 401), (KEY, 200)):
        response = proxied.post("/v1/read", json=SINGLE, headers={"Origin": SITE} | key)
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (status, SITE)
        assert "Location" in response.headers["access-control-expose-headers"]


def test_no_site_is_allowed_unless_it_is_named(proxied, client):
    other = proxied.options("/v1/optimise", headers=PREFLIGHT | {"Origin": "https://other.example.com"})
    by_default = client.options("/v1/optimise", headers=PREFLIGHT)
    for response in (other, by_default, client.get("/healthz", headers={"Origin": SITE})):
        assert "access-control-allow-origin" not in response.headers


def test_head_is_get_without_the_body(client):
    saved = client.post("/v1/systems", json=SINGLE).json()["id"]
    paths = [
        path for path, methods in answer(client.get("/openapi.json"))["paths"].items() if "get" in methods
    ]
    assert len(paths) >= 5
    for path in [*paths, "/", "/docs", "/openapi.json", "/static/main.js"]:
        got, head = (client.request(method, path.format(id=saved)) for method in ("GET", "HEAD"))
        assert (got.status_code, head.status_code, head.content) == (200, 200, b""), path
        assert head.headers["content-type"] == got.headers["content-type"]


def test_the_health_check_finds_a_server_on_every_ipv6_address(tmp_path):
    if not socket.has_dualstack_ipv6():
        pytest.skip("This machine has no IPv6")
    with running_server(tmp_path, host="::", api_key="key") as server:
        port = httpx.URL(server.url).port
        assert is_alive(Settings(host="::", port=port))
        assert is_alive(Settings(host="127.0.0.1", port=port))
    assert not is_alive(Settings(host="::", port=port))


def test_the_image_runs_that_health_check():
    [command] = re.findall(r"HEALTHCHECK [^\[]*(\[.*\])", (ROOT / "Dockerfile").read_text())
    assert json.loads(command)[-2:] == ["-m", is_alive.__module__]


def test_each_published_port_belongs_to_one_container():
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"].values()
    published = [each for each in services if "ports" in each]
    ports = [port for each in published for port in each["ports"]]
    assert ports == ["127.0.0.1:8000:8000", "127.0.0.1:8001:8000"]
    assert not any("deploy" in each for each in published)
