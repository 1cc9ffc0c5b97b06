"""The server against its own OpenAPI document."""

import json
import os
import subprocess
import sys

import jsonschema_rs
import pytest

from app.api.openapi import openapi_document
from app.api.routes import router
from tests.server import running_server

DOCUMENT = openapi_document(needs_key=False)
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
    media_type = response.headers["content-type"].partition(";")[0]
    schema = route["responses"][str(response.status_code)]["content"][media_type]["schema"]
    content = response.json() if media_type == "application/json" else response.text
    jsonschema_rs.validate(schema | {"components": DOCUMENT["components"]}, content)


def test_schemathesis_finds_no_500_and_no_answer_off_its_schema(tmp_path):
    """No route documents a 500, so one fails the status check. A 504 is a documented answer."""
    examples_each = os.environ.get("APPORTION_TEST_EXAMPLES", "15")
    with running_server(tmp_path, deadline=5, api_key="key") as server:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
        command += ["--seed", "1", "--max-examples", examples_each, "--checks", CHECKS, "--no-shrink"]
        command += ["--phases", "examples,fuzzing,stateful", "--generation-database", "none"]
        command += ["--suppress-health-check", "all", "--request-timeout", "60", "--header", "X-API-Key: key"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    assert sum(line.get("status") == 200 for line in server.log()) > 20
    assert not [line for line in server.log() if line["level"] == "error"]
