import json
import socket

import pytest

from tests.app.api.asking import SINGLE, answer, problem, processor_seconds, unlike_pool
from tests.server import eventually, running_server

MEGABYTE = 2**20
# Inherited by the worker.
MEMORY_CAP = f"import resource; resource.setrlimit(resource.RLIMIT_DATA, ({768 * MEGABYTE},) * 2)"
NODE = {"service_rate": 5, "mttf": 100, "mttr": 1}
ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


def pool_of(nodes):
    return json.dumps({"arrival_rate": 1, "nodes": nodes})


OVERSIZED = {
    "body": ("evaluate", lambda: b" " * (9 * MEGABYTE)),
    "chunked body": ("evaluate", lambda: (b" " * MEGABYTE for _ in range(40))),
    "JSON nesting": ("evaluate", lambda: "[" * MEGABYTE),
    "YAML nesting": ("evaluate", lambda: "nodes: " + "[" * MEGABYTE),
    "YAML aliases": ("evaluate", lambda: ALIASES),
    "nodes": ("optimise", lambda: pool_of([NODE] * 100_000)),
    "YAML nodes": ("optimise", lambda: "arrival_rate: 1\nnodes:\n" + "- service_rate: 5\n" * 400_000),
    "CSV nodes": ("optimise?arrival_rate=1", lambda: "name,service_rate\n" + "a,5\n" * 1_000_000),
    "count": ("optimise", lambda: pool_of([NODE | {"count": 10**9}])),
    "counts together": ("optimise", lambda: pool_of([NODE | {"count": 5_000}] * 5_000)),
    "servers": ("optimise", lambda: pool_of([NODE | {"servers": 10**9}])),
    "queue limit": ("optimise", lambda: pool_of([NODE | {"queue_limit": 10**12}])),
    "exact states": ("optimise?method=exact", lambda: json.dumps(unlike_pool(40))),
    "table rows": ("optimise?strategy=table", lambda: json.dumps(unlike_pool(40))),
    "processors": (
        "queue",
        lambda: json.dumps(
            {"kind": "multiprocessor", "processors": 10**6, "arrival_rate": 1, "service_rate": 1}
        ),
    ),
    "sweep points": ("sweep?start=1&stop=2&points=1000000000", lambda: json.dumps(SINGLE)),
    "simulation length": (f"simulate?max_jobs={10**18}", lambda: json.dumps(SINGLE)),
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    settings = {"max_log_bytes": 20 * MEGABYTE, "max_held_bytes": 24 * MEGABYTE, "cache_bytes": 5_000}
    with running_server(tmp_path_factory.mktemp("capped"), prelude=MEMORY_CAP, **settings) as server:
        yield server


@pytest.mark.parametrize(("path", "make_body"), OVERSIZED.values(), ids=OVERSIZED)
def test_oversized_input_is_refused_within_a_second_of_work(capped, path, make_body):
    workers, before = capped.workers(), processor_seconds(capped)
    refusal = capped.client.post(f"/v1/{path}", content=make_body()).json()
    assert refusal["code"] in ("too_large", "unsupported"), refusal
    assert "not enough memory" not in refusal["detail"]
    assert capped.workers() == workers
    assert processor_seconds(capped) - before < 1


def start_upload(server, length):
    connection = socket.create_connection((server.client.base_url.host, server.client.base_url.port), 60)
    connection.sendall(
        f"POST /v1/estimate HTTP/1.1\r\nHost: here\r\nContent-Length: {length}\r\n\r\n".encode()
    )
    return connection


def test_a_declared_length_is_refused_before_the_body_is_sent(capped):
    with start_upload(capped, 10**12) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_an_incident_log_may_be_larger_than_a_system(capped):
    rows = "".join(f"a,{100 * row},{100 * row + 5},{'x' * 1_000}\n" for row in range(10_000))
    log = f"node,start,end,title\n{rows}"
    assert answer(capped.client.post("/v1/estimate", content=log))["nodes"][0]["outages"] == 10_000
    problem(capped.client.post("/v1/read", content=log), 413, "too_large")
    problem(capped.client.post("/v1/estimate", content=log * 3), 413, "too_large")


def test_bodies_are_bounded_in_total_and_an_abandoned_upload_frees_its_room(capped):
    def status():
        return capped.client.post("/v1/read", content=json.dumps(SINGLE) + " " * 7 * MEGABYTE).status_code

    with start_upload(capped, 20 * MEGABYTE) as connection:
        connection.sendall(b" " * 19 * MEGABYTE)
        eventually(lambda: capped.metric("apportion_body_bytes") == 19 * MEGABYTE)
        assert status() == 503
    eventually(lambda: capped.metric("apportion_body_bytes") == 0)
    assert status() == 200


def test_the_cache_forgets_the_oldest_answers(capped):
    def hits_after_asking(*rates):
        before = capped.metric("apportion_cache_hits_total")
        for rate in rates:
            answer(capped.client.post(f"/v1/evaluate?arrival_rate={rate}/min", json=SINGLE))
        return capped.metric("apportion_cache_hits_total") - before

    assert hits_after_asking(*range(1, 21)) == 0
    assert hits_after_asking(20) == 1
    assert hits_after_asking(1) == 0
