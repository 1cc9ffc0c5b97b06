"""Each format is read to the requests that were written in it.

The files in real/ were written by nginx, HAProxy and Envoy themselves. Each was sent twelve requests, for a
backend of 0.1 s, one of 0.3 s and one that refuses connections. The eighth was answered with 500.
"""

import bz2
import gzip
import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.reading.requests.log import NO_NODE
from app.reading.requests.parsing import collecting
from app.reading.requests.parsing.collecting import read_log
from app.reading.requests.parsing.rows import Choices
from solver.errors import ApportionError, Invalid, TooLarge, Unreadable
from tests.app.reading.requests import hidden
from tests.app.reading.requests.hidden import ORIGIN, WRITERS, Pool, address, log_of, warned

REAL = Path(__file__).parent / "real"
REQUESTS = hidden.run(Pool((2, 4), (0.2, 0.3), 0.7, (3, 4), refused=0.1, errors=0.1), 300)
WRITTEN = sorted(REQUESTS, key=lambda request: sum(request[:3]))
LABELLED = """log_format main '$remote_addr - $remote_user [$time_local] "$request" '
    '$status $body_bytes_sent "$http_referer" "$http_user_agent" $http_x_forwarded_for '
    'rt=$request_time ua="$upstream_addr" us="$upstream_status" uct="$upstream_connect_time" '
    'urt="$upstream_response_time"';"""


def read(content, form=None, **choices):
    content = content.encode() if isinstance(content, str) else content
    return read_log(content, Choices(**{"log_format": hidden.format_option(form)} | choices))


def nodes_of(log):
    return [log.names[code] for code in log.node]


def assert_same(log, other):
    assert nodes_of(log) == nodes_of(other)
    for field in ("stamp", "response", "failed", "retried"):
        np.testing.assert_array_equal(getattr(log, field), getattr(other, field))


@pytest.mark.parametrize("form", WRITERS)
def test_every_request_is_read(form):
    log = read(log_of(REQUESTS, form), form)
    starts, times = np.array([request[0] for request in WRITTEN]), hidden.response_times(WRITTEN)
    assert nodes_of(log) == [address(request[3]) for request in WRITTEN]
    assert log.response == pytest.approx(times, abs=6e-4)
    assert log.failed.tolist() == [request[5] == 500 for request in WRITTEN]
    at_end = form in ("ingress", "timed", "jsonl")
    assert log.stamped_at in (None, "end" if at_end else "start")
    assert log.stamp - ORIGIN == pytest.approx(
        starts + times * at_end, abs=1 if form == "ingress" else 1.1e-3
    )
    if form in ("ingress", "timed", "haproxy"):
        assert log.retried.tolist() == [request[4] is not None for request in WRITTEN]
    assert log.skipped_lines == 0


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    "save",
    [
        gzip.compress,
        lambda data: gzip.compress(data[:5_000]) + gzip.compress(data[5_000:]),
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.replace(b"\n", b"\n\n").strip(),
        lambda data: data.replace(b"GET /", b"GET /caf\xe9"),
    ],
    ids=["gzip", "two gzips", "windows", "utf-16", "blank lines", "stray byte"],
)
def test_the_way_that_a_file_was_saved_changes_nothing(form, save):
    data = log_of(REQUESTS, form)
    log = read(save(data), form)
    assert_same(log, read(data, form))
    assert log.skipped_lines == 0


@pytest.mark.parametrize("form", WRITERS)
def test_stray_and_cut_lines_are_skipped_and_counted(form):
    data = log_of(REQUESTS, form)
    lines = data.splitlines()
    lines[9:9] = [b"2031/03/01 00:00:07 [error] 7#7: upstream timed out", b"==> other.log <=="]
    log = read(b"\n".join([*lines, lines[-1][:9]]), form)
    assert_same(log, read(data, form))
    assert log.skipped_lines == 3
    assert warned(log.warnings, "the first being line 10 ")


@pytest.mark.parametrize("form", ["ingress", "timed", "haproxy", "envoy", "jsonl"])
@pytest.mark.parametrize(
    "prefix", ["2031-03-01T00:00:00.123456789Z stdout F ", "Mar  1 00:00:00 lb proxy[7]: "]
)
def test_a_collectors_prefix_is_passed_over(form, prefix):
    data = log_of(REQUESTS, form).decode()
    assert_same(read("".join(prefix + line for line in data.splitlines(True)), form), read(data, form))


@pytest.mark.parametrize("form", ["ingress", "timed", "haproxy", "envoy"])
def test_dockers_wrapping_is_taken_off(form):
    data = log_of(REQUESTS, form).decode()
    wrapped = "\n".join(json.dumps({"log": line, "stream": "stdout"}) for line in data.splitlines(True))
    assert_same(read(wrapped, form), read(data, form))


@pytest.mark.parametrize(
    "stray",
    [
        b"I0301 00:00:00.1 7 main.go:1] Starting\n",
        b'192.0.2.9 - - [01/Mar/2031:00:00:00 +0000] "GET /healthz HTTP/1.1" 200 0 "-" "probe"\n',
    ],
)
def test_a_log_is_recognised_among_more_lines_of_another_kind(stray):
    data = log_of(REQUESTS, "ingress")
    log = read(stray * 1_200 + data)
    assert_same(log, read(data))
    assert log.skipped_lines == 1_200


@pytest.mark.parametrize(
    ("file", "log_format", "errors", "retried"),
    [
        ("ingress.log", None, 1, 4),
        ("labelled.log", LABELLED, 1, 4),
        ("nginx.jsonl", None, 1, 4),
        ("haproxy.log", None, 1, 5),
        ("envoy.log", None, 5, 0),
    ],
)
def test_what_the_balancers_themselves_write(file, log_format, errors, retried):
    log = read(REAL / file, log_format=log_format)
    assert (len(log.stamp), log.failed.sum(), log.retried.sum(), log.skipped_lines) == (
        12,
        errors,
        retried,
        0,
    )
    means = [log.node_time[(log.node == code) & ~log.failed].mean() for code in set(log.node[~log.failed])]
    assert sorted(means) == pytest.approx([0.1, 0.3], abs=0.03)


def ingress(second, status, pool, tries):
    return (
        f'192.0.2.9 - - [01/Mar/2031:00:00:{second:02} +0000] "GET / HTTP/1.1" {status} 1 "-" "-" 9 0.750 '
        f"[{pool}] [] {tries} id\n"
    )


def test_nginx_tries_and_requests_that_reached_no_node():
    log = read(
        ingress(1, 200, "shop", "10.0.0.1:80, [fd00::2]:80 0, 1 0.500, 0.250 504, 200")
        + ingress(2, 502, "shop", "shop 0 0.000 502")
        + ingress(3, 200, "shop", "- - - -")
        + ingress(4, 101, "shop", "10.0.0.1:80 1 900.000 101")
        + ingress(5, 499, "shop", "unix:/run/app.sock 0 0.750 -")
    )
    assert (log.stamp - ORIGIN).tolist() == [1, 2, 5]
    assert (log.response[0], log.node_time[0], log.earlier.time.tolist()) == (0.75, 0.25, [0.5])
    assert [log.names[code] for code in (*log.earlier.node, log.node[0])] == ["10.0.0.1:80", "[fd00::2]:80"]
    assert (log.node[1], log.failed.tolist()) == (NO_NODE, [False, True, True])
    assert warned(log.warnings, "cached answers: 1.")
    assert warned(log.warnings, "WebSocket connections left out: 1.")


def test_one_pool_of_several_is_read():
    text = "".join(
        ingress(second, 200, pool, f"{node} 1 0.750 200")
        for second, (pool, node) in enumerate([("shop", "10.0.0.1:80")] * 3 + [("blog", "10.0.9.1:80")] * 2)
    )
    assert nodes_of(busiest := read(text)) == ["10.0.0.1:80"] * 3
    assert warned(busiest.warnings, "also has the pool 'blog'")
    assert nodes_of(read(text, pool="blog")) == ["10.0.9.1:80"] * 2
    assert nodes_of(read_log(text.encode(), Choices(), known={"10.0.9.1"})) == ["10.0.9.1:80"] * 2
    with pytest.raises(Invalid, match=r"no pool 'blg'.*blog"):
        read(text, pool="blg")


def test_a_change_of_the_clocks_leaves_no_gap():
    line = ingress(0, 200, "shop", "10.0.0.1:80 1 0.750 200")
    text = line.replace("00:00:00 +0000", "01:59:59 +0100") + line.replace("00:00:00 +0000", "03:00:00 +0200")
    assert np.diff(read(text).stamp) == [1]


def test_haproxy_counts_its_own_queue_but_not_a_slow_client():
    line = 'a:1 [01/Mar/2031:00:00:0{}.000] door shop/web {} 200 1 - - {} 1/1/1/1/0 0/0 "GET / HTTP/1.1"\n'
    log = read(line.format(0, "500/250/0/100/1000", "----") + line.format(1, "0/0/0/100/100", "CD--"))
    assert (log.stamp[0] - ORIGIN, log.response[0], log.failed.tolist()) == (0.5, 0.5, [False, True])
    with pytest.raises(Invalid, match="logasap"):
        read(line.format(0, "0/0/0/100/+100", "----"))


def test_istio_adds_fields_and_a_cluster():
    line = (
        '[2031-03-01T00:00:0{}.000Z] "GET / HTTP/1.1" {} via_upstream - "-" 0 9 250 240 "-" "curl" "id" '
        '"shop" "10.0.0.1:80" outbound|80||shop 10.0.0.9:4000 10.0.0.8:80 10.0.0.9:4001 - default\n'
    )
    log = read(line.format(0, "200 -") + line.format(1, "0 DC"), pool="outbound|80||shop")
    assert (log.response.tolist(), log.failed.tolist()) == ([0.25, 0.25], [False, True])


def test_since_and_until():
    log = read(log_of(REQUESTS, "envoy"), since="2031-03-01 00:00:05", until="2031-03-01T01:00:10+01:00")
    assert len(log.stamp) == sum(5 <= request[0] <= 10 for request in REQUESTS)


@pytest.mark.parametrize("form", ["ingress", "haproxy"])
def test_lines_that_were_logged_twice_are_pointed_out(form):
    data = log_of(REQUESTS, form)
    assert warned(read(data + data).warnings, "50% of the requests repeat")


def test_rows_that_are_alike_by_chance_are_not():
    busy = hidden.run(Pool((8, 8), (0.004, 0.004), 0.7, (1, 1)), 3_000)
    assert not warned(read(log_of(busy, "ingress")).warnings, "repeat")


@pytest.mark.parametrize(
    ("content", "choices", "kind", "words"),
    [
        (b"", {}, Unreadable, "empty"),
        (b"hello\nworld\n", {}, Unreadable, "log_format"),
        (bz2.compress(log_of(REQUESTS, "csv")), {}, Unreadable, "only gzip"),
        (gzip.compress(log_of(REQUESTS, "csv"))[:-99], {}, Unreadable, "cut short"),
        (log_of(REQUESTS[:1], "envoy"), {}, Invalid, "Fewer than two"),
        (
            log_of(REQUESTS, "timed"),
            {"log_format": '$msec "$request" $status'},
            Unreadable,
            "fits the option",
        ),
        (log_of(REQUESTS, "timed"), {"log_format": "$status $request_time"}, Invalid, r"\$msec"),
        (log_of(REQUESTS, "envoy"), {"node_column": "host"}, Invalid, "is for CSV"),
        (log_of(REQUESTS, "envoy"), {"since": "lunch"}, Invalid, "since must be a time"),
        (log_of(REQUESTS, "csv"), {"work_column": "tokens"}, Invalid, "not a column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(content, choices, kind, words):
    with pytest.raises(kind, match=words):
        read(content, **choices)


@pytest.mark.parametrize("operation", ["fit", "evaluate"])
def test_running_out_of_memory_is_a_clear_error(monkeypatch, operation):
    monkeypatch.setattr(collecting._Collector, "add", lambda *_: np.empty(2**58))
    data = log_of(REQUESTS, "csv")
    with pytest.raises(TooLarge, match="not enough memory"):
        hidden.ask("fit", data) if operation == "fit" else hidden.ask(operation, files={"requests": data})


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(WRITERS)),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.sampled_from(
                [b"", b"-", b'"', b", ", b"\n", b"9" * 30, b"e999", b"\xff", b"nan", b"0", b" : "]
            ),
        ),
        max_size=6,
    ),
)
def test_a_damaged_log_is_read_or_refused(form, edits):
    data = log_of(REQUESTS[:6], form)
    for place, cut, put in edits:
        at = int(place * len(data))
        data = data[:at] + put + data[at + cut :]
    with suppress(ApportionError):
        system = hidden.ask("read", files={"requests": (data, {"log_format": hidden.format_option(form)})})
        assert 0 < system["system"]["arrival_rate"] < np.inf
