import json
import re

import pytest

from app.api import samples
from app.operations import OPERATIONS, Context, render
from tests.app.api.asking import SINGLE, STREAM, answer, problem, varied_pool
from tests.reference import case, cases
from tests.server import eventually, running_server


@pytest.mark.parametrize("path", ["optimise", "optimize"])
def test_optimise_reaches_the_reference_optimum(client, path):
    reference = next(each for each in cases("pools") if len(each["system"]["nodes"]) == 5)
    report = answer(client.post(f"/v1/{path}", json=reference["system"]))
    best = reference["optimum"]["mean_response_time"]
    assert report["mean_response_time"] == pytest.approx(best, rel=1e-4)
    assert report["search"]["converged"]


def test_queue_matches_the_reference(client):
    reference = case("single-queues", "keep-queue-refuse-when-down-1")
    report = answer(client.post("/v1/queue", json=reference["queue"]))
    assert report["mean_jobs"] == pytest.approx(reference["expected"]["mean_jobs"], rel=1e-6)


@pytest.mark.parametrize(
    "content_type", [None, "application/json", "application/x-www-form-urlencoded", "text/plain", "image/png"]
)
def test_the_content_type_does_not_matter(client, content_type):
    headers = {"Content-Type": content_type} if content_type else {}
    report = answer(client.post("/v1/evaluate", content=json.dumps(SINGLE), headers=headers))
    assert report["mean_response_time"] == pytest.approx(0.5)


def test_a_form_upload_is_told_how_to_send_the_file(client):
    response = client.post("/v1/evaluate", files={"file": json.dumps(SINGLE)})
    assert "--data-binary" in problem(response, 400, "unreadable")["detail"]


@pytest.mark.parametrize("path", ["read", "evaluate", "optimise", "systems"])
def test_a_spreadsheet_takes_its_rate_from_an_option_and_its_warnings_reach_the_answer(client, path):
    sheet = "name,service_rate,colour\nonly,5,red\n"
    response = client.post(f"/v1/{path}?arrival_rate=180/min", content=sheet)
    assert any("colour" in warning for warning in response.json()["warnings"])


def test_what_read_returns_can_be_posted_back(client):
    clean = answer(client.post("/v1/read", json=samples.POOL))["system"]
    assert (
        answer(client.post("/v1/evaluate", json=clean))
        == client.post("/v1/evaluate", json=samples.POOL).json()
    )


@pytest.mark.parametrize(
    ("vary", "start", "stop", "values", "times"),
    [
        ("arrival_rate", "60/min", "4", [1, 4], [1 / 4, 1]),
        ("only.service_rate", "4", "420/min", [4, 7], [1, 1 / 4]),
        ("only.service_time", "100ms", "0.25", [0.1, 0.25], [1 / 7, 1]),
    ],
)
def test_a_sweep_reads_its_ends_in_the_units_of_what_varies(client, vary, start, stop, values, times):
    options = {"vary": vary, "start": start, "stop": stop, "points": 2}
    points = answer(client.post("/v1/sweep", params=options, json=SINGLE))["points"]
    assert [point["value"] for point in points] == pytest.approx(values)
    assert [point["mean_response_time"] for point in points] == pytest.approx(times)


def test_a_target_may_carry_a_unit(client):
    headroom = answer(client.post("/v1/headroom?target=250ms", json=SINGLE))
    assert headroom["arrival_rate"] == pytest.approx(1, rel=1e-3)


def test_estimate_takes_its_options(client):
    response = client.post("/v1/estimate?where=node%3Da&time_unit=min", content=samples.INCIDENTS)
    assert [(node["name"], node["mttr"]) for node in answer(response)["nodes"]] == [("a", pytest.approx(8))]


def test_an_export_is_text_unless_it_ends_a_stream(client):
    plain = client.post("/v1/export?format=nginx", json=samples.POOL)
    assert plain.headers["content-type"].startswith("text/plain")
    assert "server a.example.com:8080" in plain.text
    streamed = client.post("/v1/export?format=nginx", json=samples.POOL, headers=STREAM)
    assert json.loads(streamed.text.splitlines()[-1])["configuration"] == plain.text


def test_the_body_is_exactly_what_the_operation_renders(client):
    operation, data = OPERATIONS["optimise"], json.dumps(varied_pool(3)).encode()
    expected = render(operation.run(data, operation.options.parse({"percentiles": "99"}), Context()))
    assert client.post("/v1/optimise?percentiles=99", content=data).text == expected


def test_a_stream_gives_progress_and_then_the_answer(client):
    streamed = client.post("/v1/optimise", json=varied_pool(4), headers=STREAM)
    *progress, last = streamed.text.splitlines(keepends=True)
    assert streamed.headers["content-type"] == "application/x-ndjson"
    assert {tuple(json.loads(line)["progress"]) for line in progress} == {("task", "done", "total")}
    assert last == client.post("/v1/optimise", json=varied_pool(4)).text


def test_a_refusal_before_any_progress_keeps_its_status(client):
    problem(client.post("/v1/optimise", content="{", headers=STREAM), 400, "unreadable")


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ({"service_rate": -1}, "service_rate"),
        ({"service_rate": float("nan")}, "service_rate"),
        ({}, "service_rate"),
        ({"service_rate": 5, "service_time": 1}, "service_time"),
        ({"service_rate": 5, "mttf": 10}, "mttr"),
        ({"service_rate": 5, "mtff": 10}, "mttf"),
        ({"service_rate": 5, "name": "only"}, "only"),
    ],
)
def test_a_bad_node_is_refused_by_name(client, node, words):
    system = SINGLE | {"nodes": [*SINGLE["nodes"], {"name": "faulty", **node}]}
    detail = problem(client.post("/v1/optimise", content=json.dumps(system)), 422, "invalid")["detail"]
    assert words in detail
    assert node.get("name", "faulty") in detail


def test_overload_gives_the_highest_stable_rate(client):
    refusal = problem(client.post("/v1/evaluate?arrival_rate=6", json=SINGLE), 422, "unstable")
    assert refusal["max_arrival_rate"] == pytest.approx(5)
    assert [node["name"] for node in refusal["nodes"]] == ["only"]


def test_mistakes_in_the_address_are_problem_documents(client):
    assert (
        "'method'" in problem(client.post("/v1/evaluate?metod=exact", json=SINGLE), 422, "invalid")["detail"]
    )
    problem(client.get("/v1/nothing"), 404, "not_found")
    problem(client.get("/static/nothing.js"), 404, "not_found")
    wrong_method = client.get("/v1/evaluate")
    problem(wrong_method, 405, "method_not_allowed")
    assert wrong_method.headers["allow"] == "POST"


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_pages_load_only_what_this_server_serves(client, path):
    page = client.get(path)
    assert "default-src 'self'" in page.headers["content-security-policy"]
    assets = re.findall(r'(?:src|href)="([^"#]+)"', page.text)
    assert len(assets) >= 3
    for asset in assets:
        assert "//" not in asset
        assert client.get(f"/{asset}").status_code == 200


@pytest.mark.parametrize("path", ["/", "/static/index.html"])
def test_the_page_allows_no_inline_script(client, path):
    policy = client.get(path).headers["content-security-policy"]
    assert "default-src 'self'" in policy
    assert "unsafe" not in policy


def test_a_repeated_question_comes_from_the_cache_and_a_changed_one_does_not(server):
    system, hits = varied_pool(2, description="cached"), server.metric("apportion_cache_hits_total")
    first, second = (server.client.post("/v1/evaluate", json=system) for _ in range(2))
    assert answer(first) == answer(second)
    assert answer(server.client.post("/v1/evaluate?arrival_rate=1", json=system)) != answer(first)
    assert "search" in answer(server.client.post("/v1/optimise", json=system))
    assert server.metric("apportion_cache_hits_total") == hits + 1


def test_a_request_has_one_id_in_its_answer_and_its_log_line(server):
    made_up = server.client.get("/v1/systems/x", headers={"X-Request-ID": 'a"b'}).headers["x-request-id"]
    assert re.fullmatch("[0-9a-f]{32}", made_up)
    response = server.client.post("/v1/evaluate", json=SINGLE, headers={"X-Request-ID": "mine-1"})
    assert response.headers["x-request-id"] == "mine-1"
    [line] = eventually(lambda: [line for line in server.log() if line.get("request_id") == "mine-1"])
    assert (line["method"], line["path"], line["status"]) == ("POST", "/v1/evaluate", 200)
    assert server.metric('apportion_requests_total{route="/v1/systems/{id}",status="404"}') >= 1


def test_the_key_guards_all_of_v1_and_nothing_else(tmp_path):
    with running_server(tmp_path, api_key="open-sesame") as server:
        client = server.client
        paths = client.get("/openapi.json").json()["paths"]
        guarded = [path for path in paths if path.startswith("/v1/")]
        for path in [*guarded, "/v1", "/v1/nothing", "/%761/read"]:
            for method in ("GET", "POST", "DELETE"):
                problem(client.request(method, path), 401, "unauthorised")
        for wrong in (
            {"Authorization": "Bearer open"},
            {"Authorization": "Basic open-sesame"},
            {"X-API-Key": "é".encode()},
        ):
            assert client.post("/v1/read", json=SINGLE, headers=wrong).headers["www-authenticate"] == "Bearer"
        for right in ({"Authorization": "bearer open-sesame"}, {"X-API-Key": "open-sesame"}):
            answer(client.post("/v1/read", json=SINGLE, headers=right))
        for path in ("/", "/static/main.js", "/docs", "/healthz", "/readyz", "/metrics"):
            assert client.get(path).status_code == 200
        assert "401" in paths["/v1/read"]["post"]["responses"]
    assert "open-sesame" not in server.log_path.read_text()
