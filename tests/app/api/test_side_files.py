"""Several files in one request, as multipart/form-data."""

import asyncio
import hashlib
import json
import re
from contextlib import asynccontextmanager

import httpx
import pytest
from starlette.requests import Request

from app.api import samples
from app.api.bodies import Accepted, accepted_by, receiving
from app.api.uploads import Allowance, Room
from app.operations import OPERATIONS, Context, render
from app.operations.base import SideFile
from app.options.incidents import EstimateOptions
from app.problems import Busy
from app.settings import Settings
from app.workers.__main__ import _attempt
from tests.app.api.asking import ENDLESS, STREAM, answer, problem, streaming
from tests.app.api.logs import NGINX, SECRET, SERVICE_TIMES, access_log
from tests.app.api.oversized import MEGABYTE
from tests.server import PATIENCE_SECONDS, eventually, running_server

POOL = json.dumps({"arrival_rate": 3, "nodes": [{"name": name, "service_rate": 5} for name in "ab"]})
FILES = {"system": POOL, "incidents": samples.INCIDENTS}


def long_log(megabytes, minutes=5):
    """Outages of `minutes` each, a hundred minutes apart."""
    rows = (f"a,{6000 * n},{6000 * n + 60 * minutes},{'x' * 1_024}\n" for n in range(1_024 * megabytes))
    return "node,start,end,title\n" + "".join(rows)


def mttr_of_a(response):
    return 1 / answer(response)["system"]["nodes"][0]["repair_rate"]


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {"max_body_bytes": 2 * MEGABYTE, "max_log_bytes": 4 * MEGABYTE, "log_level": "debug"}
    with running_server(tmp_path_factory.mktemp("strict"), **limits) as server:
        yield server


def assert_nothing_is_held(server):
    eventually(lambda: server.metric("apportion_body_bytes") == 0)
    assert server.spooled() == []


@pytest.mark.parametrize("name", ["read", "evaluate", "optimise"])
def test_the_answer_is_that_of_the_operation_given_the_same_files(client, name):
    log = SideFile(samples.INCIDENTS.encode(), EstimateOptions(until="2025-06-01"))
    operation = OPERATIONS[name]
    expected = operation.run(POOL.encode(), operation.options(), Context(side_files={"incidents": log}))
    assert client.post(f"/v1/{name}?until=2025-06-01", files=FILES).text == render(expected)


def test_a_side_file_has_its_own_options(client):
    log = "node,start,end\na,0,2\na,100,104\nb,50,51\n"
    files = FILES | {"incidents": log}
    assert mttr_of_a(client.post("/v1/read", files=files)) == pytest.approx(3)
    assert mttr_of_a(client.post("/v1/read?incidents_time_unit=min", files=files)) == pytest.approx(180)
    assert problem(client.post("/v1/read?since=0", content=POOL), 422, "invalid")["field"] == "since"


def test_a_saved_system_has_what_its_side_files_gave(client):
    saved = client.post("/v1/systems", files=FILES)
    assert mttr_of_a(client.get(saved.headers["location"])) == pytest.approx(8 * 60)


def test_a_part_may_be_a_plain_field_and_a_blank_file_field_is_no_file(client):
    plain = client.post("/v1/read", data={"system": POOL}, files={"incidents": ("", b"")})
    assert answer(plain) == answer(client.post("/v1/read", content=POOL))
    assert client.post("/v1/read", files=FILES | {"incidents": ("empty.csv", b"")}).status_code == 400


def test_a_log_may_come_as_a_part_under_its_own_name(client):
    as_part = client.post("/v1/estimate", files={"incidents": samples.INCIDENTS})
    assert answer(as_part) == answer(client.post("/v1/estimate", content=samples.INCIDENTS))


def test_a_log_and_a_configuration_need_no_system(strict):
    files = {"requests": access_log(), "config": NGINX}
    fitted = answer(strict.client.post("/v1/fit?servers=8", files=files))["system"]
    read = answer(strict.client.post("/v1/read?servers=8", files=files))["system"]
    for system in (fitted, read):
        nodes = system["nodes"]
        assert {node["address"]: 1 / node["service_rate"] for node in nodes} == pytest.approx(
            SERVICE_TIMES, rel=0.1
        )
        assert (nodes[0]["weight"] / nodes[1]["weight"], nodes[0]["servers"]) == (2, 8)


def test_a_configurations_secret_is_in_no_answer_log_or_file(strict):
    system = json.dumps(
        {"arrival_rate": 3, "nodes": [{"name": at, "service_rate": 9} for at in SERVICE_TIMES]}
    )
    large = NGINX + f"# {'x' * 99}\n" * 12_000
    assert len(large) > MEGABYTE
    responses = [
        strict.client.post(f"/v1/{route}", files={"system": system, "config": config})
        for route, config in (("read", large), ("systems", NGINX), ("read", NGINX.replace('";', "")))
    ]
    assert [response.status_code for response in responses] == [200, 201, 400]
    assert not any(SECRET in response.text for response in responses)
    files = [path for path in strict.log_path.parent.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".log", ".sqlite3"}
    assert not any(SECRET.encode() in path.read_bytes() for path in files)


def test_a_large_configuration_is_never_written_to_disk():
    room, large = Room(9 * MEGABYTE), b"#" * 3 * MEGABYTE

    async def check():
        accepted = accepted_by(OPERATIONS["read"], Settings())
        async with received({"config": large}, accepted, room, 2**16) as files:
            assert files.beside["config"].content == large
            assert not room.folder.exists()

    asyncio.run(check())


def test_a_fault_is_logged_without_its_message_while_a_configuration_is_about():
    told, untold = (_attempt(lambda: {}[SECRET], has_secrets=each)[0].traceback for each in (False, True))
    assert SECRET in told
    assert SECRET not in untold
    assert "KeyError" in untold
    assert __file__ in untold


def test_a_file_that_is_only_labelled_as_a_form_is_read_as_it_is(client):
    answer(client.post("/v1/read", content=POOL, headers={"Content-Type": "multipart/form-data"}))


def form(files):
    request = httpx.Request("POST", "http://here", files=files)
    return request.read(), {"Content-Type": request.headers["content-type"]}


def test_a_broken_form_is_refused_with_its_cause(strict):
    body, headers = form(FILES)
    twice, its_headers = form([*FILES.items(), ("incidents", samples.INCIDENTS)])
    for content, labels, words in (
        (body[:-60], headers, "cut short"),
        (body, {"Content-Type": "multipart/form-data; boundary=other"}, "boundary"),
        (body, {"Content-Type": "multipart/form-data"}, "boundary"),
        (body.replace(b'name="incidents"', b'name="outages"'), headers, "'outages'.* incidents"),
        (body.replace(b"filename=", b"x=%b; filename=" % (b"y" * 10_000)), headers, "not valid"),
        (twice, its_headers, "more than one part 'incidents'"),
    ):
        refusal = problem(strict.client.post("/v1/read", content=content, headers=labels), 400, "unreadable")
        assert re.search(words, refusal["detail"])
    assert_nothing_is_held(strict)


def test_each_part_has_its_own_limit(strict):
    assert mttr_of_a(strict.client.post("/v1/read", files=FILES | {"incidents": long_log(3)})) == 300
    log, document = long_log(4), POOL + " " * 2 * MEGABYTE
    oversized = {"incidents": log, "requests": log, "system": document, "config": document}
    for name, content in oversized.items():
        refusal = problem(strict.client.post("/v1/read", files=FILES | {name: content}), 413, "too_large")
        assert f"part {name}" in refusal["detail"]
    assert_nothing_is_held(strict)


def test_the_cache_tells_logs_apart_by_their_content(strict):
    hits = strict.metric("apportion_cache_hits_total")
    for minutes in (1, 2, 1):
        response = strict.client.post("/v1/read", files=FILES | {"incidents": long_log(2, minutes)})
        assert mttr_of_a(response) == pytest.approx(60 * minutes)
    assert strict.metric("apportion_cache_hits_total") == hits + 1


def endless_with_a_log():
    """Only one outage counts, so that repairs stay exponential and the method can take them."""
    files = {"system": json.dumps(ENDLESS["json"]), "incidents": long_log(2) + "n0,10,11,\n"}
    return {"url": f"{ENDLESS['url']}&where=node%3Dn0&since=0&until=50", "files": files}


def test_a_large_log_is_on_disk_only_until_the_request_ends_however_it_ends(strict):
    refused = strict.client.post("/v1/read", files={"system": "{", "incidents": long_log(2)}, headers=STREAM)
    assert refused.status_code == 400
    assert_nothing_is_held(strict)
    with streaming(strict, **endless_with_a_log()) as lines:
        [file] = strict.spooled()
        assert file.read_text() == endless_with_a_log()["files"]["incidents"]
        assert file.parent.stat().st_mode & 0o077 == 0
        strict.workers()[0].kill()
        assert list(lines)[-1]["code"] == "busy"
    assert_nothing_is_held(strict)
    with streaming(strict, **endless_with_a_log()):
        assert len(strict.spooled()) == 1
    assert_nothing_is_held(strict)


@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_no_log_outlasts_the_server(tmp_path, end):
    with running_server(tmp_path, drain=0) as server, streaming(server, **endless_with_a_log()):
        [file] = server.spooled()
        getattr(server.process, end)()
        server.process.wait(PATIENCE_SECONDS)
        eventually(lambda: not file.parent.exists())


@asynccontextmanager
async def received(files, accepted, room, chunk_length):
    body, headers = form(files)
    starts = iter(range(0, len(body), chunk_length))

    async def receive():
        start = next(starts)
        more = start + chunk_length < len(body)
        return {"type": "http.request", "body": body[start : start + chunk_length], "more_body": more}

    scope = {"type": "http", "headers": [(b"content-type", headers["Content-Type"].encode())]}
    async with receiving(Request(scope, receive), accepted, room) as got:
        yield got


@pytest.mark.parametrize("chunk_length", [1, 2, 7, 100, 10_000])
def test_a_file_arrives_byte_for_byte_however_the_body_is_cut(chunk_length):
    awkward = b"--\r\n--x\r\n\r\n" + bytes(range(256)) + b"\r\n"
    accepted = Accepted({"system": Allowance(999), "log": Allowance(999, is_log=True)})

    async def check():
        async with received({"log": awkward, "system": b"\r"}, accepted, Room(999), chunk_length) as files:
            assert (files.main.content, files.beside["log"].content) == (b"\r", awkward)
            assert files.beside["log"].digest == hashlib.sha256(awkward).digest()

    asyncio.run(check())


def test_a_disk_that_cannot_be_written_is_a_reason_to_try_again(tmp_path):
    room, accepted = Room(9 * MEGABYTE), Accepted({"log": Allowance(9 * MEGABYTE, is_log=True)})
    room.folder = tmp_path / "absent" / "uploads"
    with pytest.raises(Busy, match="disk"):
        asyncio.run(received({"log": long_log(2)}, accepted, room, 2**16).__aenter__())
    assert room.held_bytes == 0
