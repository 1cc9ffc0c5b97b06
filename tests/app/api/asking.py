"""Questions and checks that the service's tests share."""

import json
from contextlib import contextmanager

STREAM = {"Accept": "application/x-ndjson"}
# An M/M/1 queue, whose mean response time is 1 / (5 - 3).
SINGLE = {"arrival_rate": 3, "nodes": [{"name": "only", "service_rate": 5}]}


def varied_pool(size, **more):
    nodes = [
        {"name": f"n{index}", "service_rate": 10 + 3 * index, "mttf": 50 + 7 * index, "mttr": 1 + index / 3}
        for index in range(size)
    ]
    return {"arrival_rate": 6 * size, "nodes": nodes, **more}


# Minutes of work in little memory, so it is always still running when a test interrupts it.
ENDLESS = {"url": "/v1/optimise?method=exact&search=nelder_mead&objective=p99", "json": varied_pool(10)}


def problem(response, status, code):
    assert (response.status_code, response.json().get("code")) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()


def answer(response):
    assert response.status_code == 200, response.text
    return response.json()


@contextmanager
def streaming(server, **request):
    """The lines that follow the first progress. Leaving the block disconnects."""
    with server.client.stream("POST", headers=STREAM, **request) as response:
        lines = map(json.loads, response.iter_lines())
        assert "progress" in next(lines)
        yield lines
