"""`fit` on logs of pools whose truth is known. benchmarks/fit_study.py has more pools, and longer logs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from solver.errors import Invalid
from tests.app.reading.requests import hidden
from tests.app.reading.requests.hidden import WRITERS, Pool, address, ask, log_of, warned

ROOT = Path(__file__).parents[4]
INPUTS, TRACES = ROOT / "tests/data/inputs", ROOT.parent / "shared/traces"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())
BUSY = Pool((2, 4), (0.2, 0.3), 0.7, (3, 4))
REQUESTS = hidden.run(BUSY, 4_000)


def column(answer, field):
    return [node[field] for node in answer["check"]["nodes"]]


def comments(answer, field):
    """Those beside a field of the YAML."""
    lines = (line.strip().partition("  # ") for line in answer["yaml"].splitlines())
    return {comment for setting, _, comment in lines if setting.startswith(f"{field}:")}


def system_of(requests, form="envoy", **options):
    """With no check, which takes longer than the fit."""
    return ask("read", files={"requests": (log_of(requests, form), options)})


def test_a_short_nginx_log():
    answer, expected = ask("fit", INPUTS / "logs/access.log"), EXPECTED["access.log"]
    assert answer["system"]["arrival_rate"] == pytest.approx(expected["arrival_rate"])
    assert column(answer, "name") == list(expected["nodes"])
    for field in ("requests", "response_time"):
        assert column(answer, field) == pytest.approx([node[field] for node in expected["nodes"].values()])
    assert column(answer, "servers_basis") == ["guess", "guess"]
    assert comments(answer, "servers") == comments(answer, "dispatch") == {"GUESS: the log cannot show this"}
    assert comments(answer, "service_time") == {"inferred, not measured"}
    assert warned(answer, "Only 16 requests")


def test_a_short_trace_of_service_times():
    answer, expected = ask("fit", INPUTS / "logs/trace.csv"), EXPECTED["trace.csv"]
    for field in ("arrival_rate", "arrival_cv"):
        assert answer["check"][field] == pytest.approx(expected[field])
    for field in ("service_time", "service_cv"):
        assert column(answer, field) == pytest.approx([expected[field]], rel=1e-4)
    assert warned(answer, "no node column")


def test_the_example():
    answer = ask("fit", ROOT / "examples/access.log.gz", files={"config": ROOT / "examples/nginx.conf"})
    assert column(answer, "servers") == [4, 4, 6, 3]
    assert column(answer, "service_time") == pytest.approx([0.16, 0.2, 0.22, 0.17], rel=0.02)
    assert answer["check"]["agrees"]


@pytest.mark.parametrize("form", WRITERS)
def test_service_is_told_from_waiting_in_an_untidy_log(form):
    requests = hidden.run(replace(BUSY, refused=0.02, errors=0.02), 6_000)
    data = log_of(requests, form, shuffled=form != "ingress") + b"a stray line\n"
    answer = ask("fit", data, log_format=hidden.format_option(form))
    served = [request for request in requests if request[5] == 200]
    services = [np.mean([each[2] for each in served if each[3] == node]) for node in (0, 1)]
    is_coarse = form == "ingress"
    assert column(answer, "servers") == [2, 4]
    assert column(answer, "servers_basis") == ["inferred" if is_coarse else "measured"] * 2
    assert column(answer, "service_time") == pytest.approx(services, rel=0.05 if is_coarse else 0.005)
    assert warned(answer, "too coarse") == is_coarse
    assert column(answer, "requests") == np.bincount([request[3] for request in requests]).tolist()
    check, times = answer["check"], hidden.response_times(served)
    assert check["arrival_rate"] == pytest.approx(len(requests) / requests[-1][0], rel=0.005)
    assert (check["errors"], check["skipped_lines"]) == (len(requests) - len(served), 1)
    assert check["log"]["mean_response_time"] == pytest.approx(times.mean(), rel=1e-3)
    assert check["log"]["p99"] == pytest.approx(np.quantile(times, 0.99), rel=1e-3)


def test_the_checks_fitted_figures_are_those_of_the_system():
    answer = ask("fit", log_of(REQUESTS, "haproxy"))
    exact = ask("evaluate", json.dumps(answer["system"]), percentiles="99")
    fitted = answer["check"]["fitted"]
    assert exact["method"] == "exact"
    assert fitted["mean_response_time"] == pytest.approx(exact["mean_response_time"], rel=0.04)
    assert fitted["p99"] == pytest.approx(exact["percentiles"]["p99"], rel=0.08)


def test_a_log_that_the_system_does_not_reproduce_fails_the_check():
    stalled = [(at, wait + 9 * (100 < at < 110), *rest) for at, wait, *rest in REQUESTS]
    answer = ask("fit", log_of(stalled, "envoy"))
    assert answer["check"]["agrees"] is False
    assert warned(answer, "does not reproduce the log")


def test_an_overloaded_node_is_measured_though_the_system_cannot_be_checked():
    answer = hidden.fit(Pool((2, 2), (0.2, 0.2), 0.9, (2, 1)), "haproxy", 2_000)
    assert column(answer, "servers") == [2, 2]
    assert column(answer, "service_time") == pytest.approx([0.2, 0.2], rel=0.1)
    assert answer["check"]["agrees"] is None
    assert warned(answer, "could not be checked")


@pytest.mark.parametrize("form", ["envoy", "ingress"])
def test_the_servers_of_a_node_that_was_never_full_are_a_guess(form):
    pool = Pool((64, 64), (0.1, 0.2), 0.1, (2, 1))
    answer = hidden.fit(pool, form, 3_000)
    assert column(answer, "servers_basis") == ["guess", "guess"]
    assert comments(answer, "servers") == {"GUESS: the log cannot show this"}
    assert column(answer, "service_time") == pytest.approx(pool.times, rel=0.1)
    assert warned(answer, "cannot show servers")


def test_servers_that_are_given_are_kept():
    answer = hidden.fit(Pool((64, 64), (0.1, 0.2), 0.1, (2, 1)), "envoy", 3_000, servers=64)
    assert (column(answer, "servers"), comments(answer, "servers")) == ([64, 64], {"given"})
    assert not warned(answer, "cannot show servers")


def test_requests_that_skip_the_queue_do_not_hide_it():
    probes = [(at / 2, 0, 0.001, at % 2, None, 200) for at in range(480)]
    answer = system_of(REQUESTS + probes)
    assert [node["servers"] for node in answer["system"]["nodes"]] == [2, 4]
    assert warned(answer, "never wait")


def test_timeouts_that_cut_off_the_slow_requests_are_pointed_out():
    cut = [each if sum(each[1:3]) < 1 else (each[0], 0, 1, *each[3:5], 504) for each in REQUESTS]
    assert warned(system_of(cut), "as timeouts do")
    assert not warned(system_of(hidden.run(replace(BUSY, errors=0.1), 4_000)), "as timeouts do")


def test_a_node_that_left_is_pointed_out():
    answer = system_of([request for request in REQUESTS if request[3] == 0 or request[0] < 120])
    assert warned(answer, f"over a tenth of the log: node '{address(1)}'")


def test_a_line_with_a_wrong_date_does_not_dilute_the_rate():
    answer = system_of([(-1e6, 0, 0.2, 0, None, 200), *REQUESTS])
    assert answer["system"]["arrival_rate"] == pytest.approx(len(REQUESTS) / REQUESTS[-1][0], rel=0.005)
    assert warned(answer, "Silences of 11.57 d")


def test_a_log_with_no_response_times_gives_only_its_arrivals():
    answer = ask("fit", "timestamp\n" + "".join(f"{hidden.iso(request[0])}\n" for request in REQUESTS))
    assert (
        comments(answer, "service_time") == comments(answer, "servers") == {"GUESS: the log cannot show this"}
    )
    assert answer["check"]["agrees"] is None
    assert answer["system"]["arrival_rate"] == pytest.approx(len(REQUESTS) / REQUESTS[-1][0], rel=0.005)


def test_a_log_of_one_moment_is_refused():
    with pytest.raises(Invalid, match="same time"):
        ask("fit", "time,latency_ms\n5,100\n5,200\n")


@pytest.mark.parametrize("rule", ["random", "round_robin", "least_connections"])
def test_the_rule_is_recognised(rule):
    answer = system_of(hidden.run(Pool((4, 4, 4), (0.2, 0.2, 0.3), 0.7, (3, 3, 2), rule=rule), 6_000))
    assert answer["system"].get("dispatch", "random") == rule
    assert warned(answer, "dispatch (inferred)")


@pytest.mark.parametrize(
    ("shape", "kind", "cv"), [("exponential", type(None), 1), ("lognormal", str, 2), ("bimodal", list, 1.52)]
)
def test_the_shape_is_recognised(shape, kind, cv):
    answer = hidden.fit(Pool((4,), (0.5,), 0.6, (1,), shape), "csv", 5_000)
    system = answer["system"]
    assert isinstance(system.get("service_shape") or system["nodes"][0].get("service_shape"), kind)
    assert column(answer, "service_cv") == pytest.approx([cv], rel=0.1)


def test_bursts_become_a_profile_and_steady_traffic_does_not():
    assert "load_profile" not in system_of(REQUESTS)["system"]
    profile = system_of(hidden.run(replace(BUSY, load=0.3, burst=3), 4_000))["system"]["load_profile"]
    durations, factors = (np.array([period[field] for period in profile]) for field in ("duration", "factor"))
    assert np.average(factors, weights=durations) == pytest.approx(1, abs=1e-3)
    # A fifth of the time is at three times the rate of the rest.
    assert durations[factors > 1.4].sum() / durations.sum() == pytest.approx(0.2, abs=0.04)


def test_the_yaml_is_the_system_and_names_stay_text():
    names = ["no", "1e3", "10:30", "a: b # c", "*x", 'say "hi"\\', "né\u2028arrival_rate: 9", "{a}", "=1+1"]
    rows = [{"time": at, "node": names[at % len(names)], "latency_ms": 100 + at} for at in range(27)]
    answer = ask("fit", "\n".join(map(json.dumps, rows)))
    document = yaml.safe_load(answer["yaml"])
    assert {node["name"] for node in document["nodes"]} == set(names)
    assert document["arrival_rate"] == "1/s"
    assert ask("read", answer["yaml"])["system"] == answer["system"]


@pytest.mark.parametrize("number", [3, 7, 8])
def test_the_mean_at_weights_that_the_log_never_saw(number):
    _, error = hidden.error_at_new_weights(number, logged=30_000, true=150_000)
    assert abs(error) < 0.1


@pytest.mark.skipif(not TRACES.is_dir(), reason="../shared/traces is absent")
@pytest.mark.parametrize("trace", ["code", "conv"])
def test_a_public_trace_against_its_replay(trace):
    _, mean, p99 = hidden.against_replay(TRACES / f"AzureLLMInferenceTrace_{trace}.csv", 8, 0.6, replays=5)
    assert abs(mean) < 0.15
    assert abs(p99) < 0.25
