"""The server against its own OpenAPI document."""

import json
import os
import subprocess
import sys

import pytest

from app.api.routes import router
from tests.app.api.random_questions import random_balanced_question, random_question
from tests.app.api.schemas import DOCUMENT, assert_documented
from tests.server import running_server

# Examples for each route. Raise it for a longer search.
EFFORT = int(os.environ.get("APPORTION_TEST_EFFORT", "12"))
CHECKS = (
    "status_code_conformance,content_type_conformance,response_headers_conformance,"
    "response_schema_conformance,unsupported_method,use_after_free"
)


def examples():
    for path, methods in DOCUMENT["paths"].items():
        if "post" in methods:
            content = next(iter(methods["post"]["requestBody"]["content"].values()))
            named = content.get("examples") or {"only": {"value": content["example"]}}
            for name, example in named.items():
                yield pytest.param(path, example["value"], id=f"{path} {name}")


def test_every_route_is_documented():
    served = {(route.path, method.lower()) for route in router.routes for method in route.methods - {"HEAD"}}
    documented = {(path, method) for path, methods in DOCUMENT["paths"].items() for method in methods}
    assert served == {pair for pair in documented if pair[1] != "parameters"}


@pytest.mark.parametrize(("path", "body"), list(examples()))
def test_each_example_runs_as_swagger_would_send_it_and_fits_its_schema(client, path, body):
    route = DOCUMENT["paths"][path]["post"]
    filled_in = {
        each["name"]: each.get("example", each["schema"].get("default")) for each in route["parameters"]
    }
    options = {name: value for name, value in filled_in.items() if value is not None}
    response = client.post(path, params=options, content=body if isinstance(body, str) else json.dumps(body))
    assert response.is_success, response.text
    assert_documented(path, response)


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("impatient"), deadline=5, api_key="key") as server:
        server.client.headers["X-API-Key"] = "key"
        yield server


@pytest.mark.slow
def test_valid_systems_of_every_kind_get_documented_answers(impatient):
    """Few of the bodies that Schemathesis makes up get as far as a solver. All of these do."""
    statuses = []
    for seed in range(3 * EFFORT):
        path, options, system = random_question(seed)
        response = impatient.client.post(path, params=options, json=system)
        assert_documented(path, response)
        statuses.append(response.status_code)
    assert statuses.count(200) > EFFORT


@pytest.mark.parametrize("seed", range(EFFORT // 3))
def test_real_balancers_and_traffic_get_documented_answers(client, seed):
    path, options, system = random_balanced_question(seed)
    response = client.post(path, params=options, json=system)
    assert response.status_code == 200, response.text
    assert_documented(path, response)


@pytest.mark.slow
def test_schemathesis_finds_no_500_and_no_answer_off_its_schema(impatient, tmp_path):
    """No route documents a 500, so one fails the status check. A 504 is a documented answer."""
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{impatient.url}/openapi.json"]
    command += ["--seed", "1", "--max-examples", str(EFFORT), "--checks", CHECKS, "--no-shrink"]
    command += ["--phases", "examples,fuzzing,stateful", "--generation-database", "none"]
    command += ["--suppress-health-check", "all", "--request-timeout", "60", "--header", "X-API-Key: key"]
    earlier = len(impatient.log())
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    assert sum(line.get("status") == 200 for line in impatient.log()[earlier:]) > 20
