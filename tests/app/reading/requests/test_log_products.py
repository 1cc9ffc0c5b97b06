"""Logs of particular programs, units, summaries, and the options `sample` and `path`.

Traefik 3.7 and HAProxy 2.6 wrote their files in real/, for backends of 20 and 50 ms. One request was answered
with 500, /big was read by a slow client, and /stream was sent over 0.3 s.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import apportion
from app.options.fit import RequestLogOptions
from app.reading.requests.parsing.collecting import read_log
from app.reading.requests.parsing.rows import Choices
from solver.errors import Invalid, Unreadable
from tests.app.reading.requests.hidden import ORIGIN, iso, warned
from tests.reference import DATA

REAL, LOOK_ALIKES = Path(__file__).parent / "real", DATA / "inputs" / "look-alike-logs"
STARTS = np.random.default_rng(0).exponential(0.25, 200).cumsum().tolist()


def read(content, **choices):
    return read_log(content if isinstance(content, Path) else "\n".join(content).encode(), Choices(**choices))


def means_ms(log):
    return {
        name: 1e3 * log.response[log.node == code].mean()
        for code, name in enumerate(log.names)
        if code in log.node
    }


def rate(log):
    return (len(log.stamp) - 1) / np.ptp(log.stamp)


@pytest.mark.parametrize(
    ("file", "format", "arrivals", "means"),
    [
        ("alb.log", "alb", 3.772, {"10.0.0.1:80": 41.1, "10.0.0.2:80": 101.7}),
        ("traefik-two-services.jsonl", "traefik", 3.818, {"10.0.0.1:80": 40.9, "10.0.0.2:80": 37.1}),
        ("haproxy-json.log", "haproxy", 0.189, {"web1": 4.1, "web2": 10.2}),
    ],
)
def test_look_alikes(file, format, arrivals, means):
    log = read(LOOK_ALIKES / file)
    assert (log.format, log.stamped_at) == (format, "start")
    assert rate(log) == pytest.approx(arrivals, rel=0.01)
    assert means_ms(log) == pytest.approx(means, abs=0.06)
    assert warned(log.warnings, "reports@file") == (format == "traefik")


def test_caddy_has_no_nodes_and_only_its_access_lines_are_requests():
    lines = (LOOK_ALIKES / "caddy.jsonl").read_text().splitlines()
    others = [lines[0].replace("http.log.access", "http.log.error"), '{"ts":1741082401.5,"logger":"tls"}']
    log = read([*others, *lines])
    assert (log.names, log.stamped_at, len(log.stamp)) == ([], "end", 160)
    assert log.response.mean() == pytest.approx(0.0714, abs=1e-4)
    assert read([line[:-1] + ',"upstream":"a:80"}' for line in lines]).names == ["a:80"]


def test_classic_and_failed_aws_lines():
    line = '{} app/x/1 1.2.3.4:5 {} {} 0 0 "GET http://x:80/ HTTP/1.1" "curl" - -'
    log = read(
        [
            line.format(iso(1), "10.0.0.1:80", "0.5 0.25 0.001 200 200"),
            line.format(f"h2 {iso(3)}", "10.0.0.1:80", "0.001 0.5 0.25 200 200"),
            line.format(f"http {iso(4)}", "-", "-1 -1 -1 503 -"),
            line.format(f"http {iso(5)}", "10.0.0.1:80", "0.001 -1 -1 460 -"),
            line.format(f"wss {iso(6)}", "10.0.0.1:80", "0.001 0.001 0.001 101 101"),
        ]
    )
    assert log.stamp - ORIGIN == pytest.approx([1.5, 2.25, 4, 5])
    assert log.failed.tolist() == [False, False, True, True]


@pytest.mark.parametrize("file", ["traefik.log", "traefik.jsonl"])
def test_real_traefik_has_one_pool_for_a_services_two_routers(file):
    log = read(REAL / file)
    assert (log.format, len(log.stamp), int(log.failed.sum()), len(set(log.node))) == ("traefik", 9, 1, 2)
    assert 0.02 < np.median(log.response) < 0.07
    assert len(read(REAL / file, pool="reports@file").stamp) == 2
    assert read(REAL / file, path="/cart").reported.sum() == 2


def test_real_haproxy_tcp_and_json():
    tcp, listed = read(REAL / "haproxy-tcp.log"), read(REAL / "haproxy.jsonl")
    assert tcp.response[:2] == pytest.approx([0.024, 0.052])
    assert warned(tcp.warnings, "a whole connection")
    assert listed.response[:2] == pytest.approx([0.029, 0.052])
    assert (listed.names, int(listed.failed.sum())) == (["web1", "web2"], 1)
    assert listed.response.max() < 0.1


def test_slow_clients_are_not_charged_to_the_node():
    log = read(LOOK_ALIKES / "haproxy-slow-clients.log")
    assert log.node_time.mean() == pytest.approx(0.005, abs=2e-4)
    assert warned(log.warnings, "put down to slow clients")
    assert read(REAL / "haproxy-transfers.log").response[4] == pytest.approx(0.020)
    assert read(REAL / "haproxy-transfers.log", duration_column="Ta").response[4] == pytest.approx(1.108)


@pytest.mark.parametrize(("size", "seconds"), [(900, 2.0), (9_000_000, 0.05)])
def test_long_transfers_of_most_responses_are_streaming_unless_they_are_large(size, seconds):
    line = (
        '[04/Mar/2025:10:00:{:02}.000] fe llm/a 0/0/0/50/2000 200 {} - - ---- 1/1/1/1/0 0/0 "GET / HTTP/1.1"'
    )
    lines = [line.format(second, size) for second in range(20)]
    assert read(lines).response == pytest.approx(seconds)
    assert read(lines, duration_column="Tr").response == pytest.approx(0.05)


def test_jmeter_reads_elapsed_and_drops_transactions():
    log = read(
        [
            "timeStamp,elapsed,label,responseCode,responseMessage,success,Latency,Hostname",
            "1741082400000,120,home,200,OK,true,30,loadgen",
            '1741082400000,900,visit,200,"Number of samples in transaction : 2, failing : 0",true,0,loadgen',
            "1741082400500,80,cart,Non HTTP response code: java.net.SocketException,Reset,false,0,loadgen",
        ]
    )
    assert (log.format, log.names, log.failed.tolist()) == ("jmeter", [], [False, True])
    assert log.response == pytest.approx([0.12, 0.08])


def test_k6_counts_each_request_once():
    metrics = ("http_reqs", "http_req_duration", "http_req_waiting")
    rows = [f"{metric},{1741082400 + at},221.5,200" for at in range(5) for metric in metrics]
    assert read(["metric_name,timestamp,metric_value,status", *rows]).response == pytest.approx([0.2215] * 5)


@pytest.mark.parametrize(
    ("bases", "models", "ids", "names"),
    [
        (("https://a", "https://b"), ("gpt", "gpt"), ("a" * 64, "b" * 64), ["https://a", "https://b"]),
        (("https://a", "https://a"), ("big", "small"), ("a" * 64, "b" * 64), ["big", "small"]),
        (("https://a", "https://b"), ("gpt", "gpt"), ("east", "west"), ["east", "west"]),
    ],
)
def test_litellm_spend_logs(bases, models, ids, names):
    records = [
        {"call_type": "acompletion", "spend": 0.1, "prompt_tokens": 1500, "completion_tokens": 100 * at}
        | {"startTime": iso(at), "endTime": iso(at + 8), "model_group": "chat", "cache_hit": str(at == 4)}
        | {"api_base": bases[at % 2], "model": models[at % 2], "model_id": ids[at % 2]}
        | {"status": "failure" if at == 3 else "success"}
        for at in range(5)
    ]
    for text in (json.dumps(records), json.dumps({"data": records, "total": 5}, indent=1)):
        log = read([text])
        assert (log.format, log.names, log.tokens) == ("litellm", names, (1500, 100))
        assert (log.response.tolist(), log.failed.tolist()) == ([8] * 4, [False, False, False, True])


def test_a_port_tells_apart_the_nodes_of_one_host():
    rows = [f"{iso(at)},10.0.0.1,{8000 + at % 2},5" for at in range(4)]
    assert read(["time,server_ip,server_port,latency_ms", *rows]).names == ["10.0.0.1:8000", "10.0.0.1:8001"]


def unitless(value, status=""):
    return ["time,node,duration" + (status and ",status"), *(f"{iso(at)},a,{value}{status}" for at in STARTS)]


@pytest.mark.parametrize(
    ("value", "status", "seconds"),
    [(0.075, "", 0.075), (7, ",200", 0.007), (750.5, ",200", 0.7505), (75, "", 0.075)],
)
def test_the_only_plausible_unit_is_taken(value, status, seconds):
    log = read(unitless(value, status))
    assert log.response == pytest.approx(seconds)
    assert warned(log.warnings, "states no unit")


@pytest.mark.parametrize(("value", "status"), [(7, ""), (7.3, ",200"), (7_500, ",200")])
def test_a_doubtful_unit_is_refused(value, status):
    with pytest.raises(Invalid, match=r"may be \w+ or \w+.*\(--time-unit\)"):
        read(unitless(value, status))
    assert read(unitless(value, status), time_unit="ms").response == pytest.approx(value / 1e3)


def test_a_start_and_an_end_settle_the_unit():
    rows = [f"{iso(at)},{iso(at + 7.3)},7.3" for at in STARTS]
    assert read(["start,end,duration", *rows]).response == pytest.approx(7.3)


def test_times_from_zero_take_their_unit_from_the_format_or_are_refused():
    assert rate(read(LOOK_ALIKES / "trace-ms-from-zero.jsonl")) == pytest.approx(3.05, rel=0.01)
    with pytest.raises(Invalid, match="seconds or milliseconds"):
        read(["timestamp,size", *(f"{1e3 * at:.0f},1" for at in STARTS)])


def test_columns_are_found_by_their_content():
    log = read(LOOK_ALIKES / "jobs-unusual-headers.csv")
    assert (log.failed.sum(), log.service[~log.failed].mean()) == (40, pytest.approx(30.02, abs=0.01))
    rows = [f"{iso(at + 2)},{iso(at)},{'ok' if at else 'Crashed'}" for at in range(9)]
    for lines in (
        ["Fertig,Eingang,Ergebnis", *rows],
        [json.dumps(dict(zip("xyz", row.split(","), strict=True))) for row in rows],
    ):
        log = read(lines)
        assert (log.response.tolist(), int(log.failed.sum())) == ([2] * 9, 1)
    with pytest.raises(Unreadable):
        read(["name,colour", "a,red", "b,blue"])


@pytest.mark.parametrize("header", ["requests", "p99_ms", "avg_latency_ms", "Requests/s", "count"])
def test_summaries_are_refused(header):
    with pytest.raises(Invalid, match="sums up a period"):
        read([f"time,node,{header}", *(f"{iso(60 * at)},{node},50" for at in range(9) for node in "ab")])
    assert len(read([f"time,{header}", *(f"{iso(at)},50" for at in STARTS)]).stamp) == 200


def test_naming_the_durations_overrules_a_look_of_summaries():
    rows = [f"{iso(60 * at)},12,41.5" for at in range(9)]
    assert read(["time,count,cycle_s", *rows], duration_column="cycle_s").response == pytest.approx(41.5)


def test_statuses_that_are_not_understood_are_named():
    rows = [f"{iso(at)},5,{('GUT', 'FAILED', 'AUSSCHUSS')[at % 3]}" for at in range(9)]
    log = read(["time,latency_ms,job_status", *rows])
    assert log.failed.sum() == 3
    assert warned(log.warnings, "'GUT' and 'AUSSCHUSS' were taken as successes")


def test_locusts_history_is_refused():
    with pytest.raises(Invalid, match=r"sums up a period.*Requests/s"):
        read(LOOK_ALIKES / "locust-history.csv")


@pytest.mark.parametrize("written", ["5%", 0.05, "1/20"])
def test_a_sample_is_a_share(written):
    assert RequestLogOptions.parse({"sample": written}).sample == pytest.approx(0.05)


@pytest.mark.parametrize("written", ["5", "0", "1/0", "-1%", "half", "nan"])
def test_a_bad_sample_is_refused(written):
    with pytest.raises(Invalid, match="sample must be a share"):
        RequestLogOptions.parse({"sample": written})


def test_a_sample_scales_the_traffic_and_a_path_only_the_check():
    rows = [f"{iso(at)},a,{(10, 90)[row % 2]},/{('api/x', 'img')[row % 2]}" for row, at in enumerate(STARTS)]
    data = "\n".join(["start,node,latency_ms,url", *rows]).encode()
    whole, part = apportion.fit(data), apportion.fit(data, sample="5%", path="/api")
    assert part.check.arrival_rate == pytest.approx(20 * whole.check.arrival_rate)
    assert part.check.log.mean_response_time == pytest.approx(0.01)
    assert warned(part.warnings, "A sample cannot show")


def test_a_path_that_picks_nothing_is_refused():
    assert read(REAL / "haproxy-transfers.log", path="/b").reported.sum() == 2
    with pytest.raises(Invalid, match="No request of the pool has a path"):
        read(REAL / "haproxy-transfers.log", path="/none")
    with pytest.raises(Invalid, match="has no paths"):
        read(REAL / "haproxy-tcp.log", path="/")
