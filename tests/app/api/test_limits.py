import json
import socket

import pytest

from app.operations import OPERATIONS
from tests.app.api.asking import SINGLE, answer, problem
from tests.app.api.oversized import MEGABYTE, OVERSIZED
from tests.server import eventually, running_server

# Inherited by the worker.
MEMORY_CAP = f"import resource; resource.setrlimit(resource.RLIMIT_DATA, ({768 * MEGABYTE},) * 2)"


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    settings = {"max_log_bytes": 20 * MEGABYTE, "max_held_bytes": 24 * MEGABYTE, "cache_bytes": 5_000}
    with running_server(tmp_path_factory.mktemp("capped"), prelude=MEMORY_CAP, **settings) as server:
        yield server


@pytest.mark.parametrize(("path", "make_body"), OVERSIZED.values(), ids=OVERSIZED)
def test_oversized_input_is_refused_in_little_memory(capped, path, make_body):
    workers = capped.workers()
    refusal = capped.client.post(f"/v1/{path}", content=make_body()).json()
    assert refusal["code"] in ("too_large", "unsupported"), refusal
    assert "not enough memory" not in refusal["detail"]
    assert capped.workers() == workers


def start_upload(server, length, path="/v1/estimate", media_type="text/plain"):
    connection = socket.create_connection((server.client.base_url.host, server.client.base_url.port), 60)
    headers = f"Host: here\r\nContent-Type: {media_type}\r\nContent-Length: {length}"
    connection.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
    return connection


@pytest.mark.parametrize("media_type", ["text/plain", "multipart/form-data; boundary=b"])
def test_on_every_route_a_declared_length_is_refused_before_the_body_is_sent(capped, media_type):
    required = {"export": "format=nginx", "sweep": "start=1&stop=2"}
    required |= dict.fromkeys(("headroom", "cheapest"), "target=1")
    for name in (*OPERATIONS, "systems"):
        with start_upload(capped, 10**12, f"/v1/{name}?{required.get(name, '')}", media_type) as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 413"), name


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
        assert len(capped.spooled()) == 1
    eventually(lambda: capped.metric("apportion_body_bytes") == 0)
    assert status() == 200
    assert capped.spooled() == []


def test_the_longest_load_profile_fits_the_body_limit_and_is_saved_whole(client):
    periods = [{"duration": 1 + index / 99_991, "factor": 0.5 + index / 99_989} for index in range(100_000)]
    saved = client.post("/v1/systems", content=json.dumps(SINGLE | {"load_profile": periods}))
    assert saved.status_code == 201, saved.text
    assert answer(client.get(saved.headers["location"]))["system"]["load_profile"] == periods


def test_the_cache_forgets_the_oldest_answers(capped):
    def hits_after_asking(*rates):
        before = capped.metric("apportion_cache_hits_total")
        for rate in rates:
            answer(capped.client.post(f"/v1/evaluate?arrival_rate={rate}/min", json=SINGLE))
        return capped.metric("apportion_cache_hits_total") - before

    assert hits_after_asking(*range(1, 21)) == 0
    assert hits_after_asking(20) == 1
    assert hits_after_asking(1) == 0
