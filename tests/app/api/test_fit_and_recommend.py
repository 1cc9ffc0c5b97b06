"""The routes that lead from a user's logs to a configuration."""

import gzip
import json

import pytest

from tests.app.api.asking import STREAM, answer, problem
from tests.app.api.logs import ARRIVAL_RATE, NGINX, SECRET, SERVICE_TIMES, access_log, is_in_use
from tests.app.api.schemas import assert_documented

FILES = {"requests": gzip.compress(access_log().encode(), mtime=0), "config": NGINX}


def streamed(client, path, **options):
    """The progress and the answer, once it is checked that the answer fits its schema."""
    response = client.post(path, params=options, files=FILES, headers=STREAM)
    *lines, last = map(json.loads, response.text.splitlines())
    assert SECRET not in response.text
    assert "code" not in last, last
    assert_documented(path, response, last)
    return [line["progress"] for line in lines], last


def test_a_fit_gives_progress_and_a_system_for_any_other_route(client):
    progress, fit = streamed(client, "/v1/fit", servers=8)
    assert any(each["total"] for each in progress)
    assert fit["check"]["agrees"]
    assert fit["system"]["arrival_rate"] == pytest.approx(ARRIVAL_RATE, rel=0.1)
    assert answer(client.post("/v1/read", content=fit["yaml"]))["system"] == fit["system"]
    saved = client.post("/v1/systems", json=fit["system"])
    assert answer(client.get(saved.headers["location"]))["system"] == fit["system"]


def test_a_recommendation_gives_progress_and_prefers_the_faster_of_two_idle_nodes(client):
    progress, best = streamed(client, "/v1/recommend", servers=8, format="nginx", precision=0.05)
    assert any(each["total"] for each in progress)
    assert all(f"server {address}" in best["configuration"] for address in SERVICE_TIMES)
    [now] = filter(is_in_use, best["alternatives"])
    fast, slow = SERVICE_TIMES.values()
    assert now["mean_response_time"] == pytest.approx((2 * fast + slow) / 3, rel=0.1)
    assert best["mean_response_time"] == pytest.approx(fast, rel=0.1)


@pytest.mark.parametrize(
    ("path", "files", "status", "code", "words"),
    [
        ("fit", {"config": NGINX}, 400, "unreadable", "empty"),
        ("fit", {"system": "{}"}, 400, "unreadable", "requests, incidents, config"),
        ("recommend", {"config": NGINX}, 422, "invalid", "how fast"),
        ("recommend?surge=0.5", FILES, 422, "invalid", "surge"),
    ],
)
def test_a_refusal_names_its_cause(client, path, files, status, code, words):
    response = client.post(f"/v1/{path}", files=files)
    assert words in problem(response, status, code)["detail"]
    assert SECRET not in response.text
    assert_documented(response.url.path, response)
