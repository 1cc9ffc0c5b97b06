"""Extreme numbers get a right answer or a clear refusal."""

import math
from fractions import Fraction

import pytest

from app.api import samples
from tests.app.api.asking import answer, varied_pool

EXTREMES = [1e-300, 1e-29, 1e-12, 1e12, 1e29, 1e300]
RATES = ("arrival_rate", "service_rate", "failure_rate", "repair_rate")
ORDINARY = dict(zip(RATES, (1.0, 3.0, 0.1, 0.5), strict=True))


def refusal_code(response):
    """None if it was answered."""
    if response.status_code == 200:
        return None
    assert response.status_code in (413, 422), response.text
    return response.json()["code"]


def time_with_breakdowns(arrival_rate, service_rate, failure_rate, repair_rate):
    """The closed form for one server with breakdowns, in exact arithmetic; None if overloaded."""
    arrival, service, failure, repair = map(Fraction, (arrival_rate, service_rate, failure_rate, repair_rate))
    spare = service * repair / (failure + repair) - arrival
    return float((1 + service * failure / (failure + repair) ** 2) / spare) if spare > 0 else None


@pytest.mark.parametrize("path", ["evaluate", "evaluate?method=reduced", "optimise?percentiles=99"])
@pytest.mark.parametrize("field", RATES)
def test_one_extreme_rate_on_one_node(client, path, field):
    for value in EXTREMES:
        rates = ORDINARY | {field: value}
        system = {"arrival_rate": rates["arrival_rate"], "nodes": [{name: rates[name] for name in RATES[1:]}]}
        response, expected = client.post(f"/v1/{path}", json=system), time_with_breakdowns(**rates)
        if code := refusal_code(response):
            assert code == "unsupported" or (code == "unstable" and expected is None), (value, response.text)
        else:
            assert response.json()["mean_response_time"] == pytest.approx(expected, rel=1e-6, abs=0), value


def scaled_pool(scale):
    nodes = [
        {"service_rate": service * scale, "failure_rate": 0.1 * scale, "repair_rate": repair * scale}
        for service, repair in ((3, 0.5), (2, 0.7), (1, 2))
    ]
    return {"arrival_rate": 2 * scale, "nodes": nodes}


@pytest.mark.parametrize(
    "path", ["evaluate", "evaluate?method=reduced", "optimise", "optimise?objective=p99"]
)
def test_scaling_every_rate_scales_the_time(client, path):
    ordinary = answer(client.post(f"/v1/{path}", json=scaled_pool(1)))["mean_response_time"]
    for scale in EXTREMES:
        response = client.post(f"/v1/{path}", json=scaled_pool(scale))
        if 1e-30 < scale < 1e30:
            assert answer(response)["mean_response_time"] * scale == pytest.approx(ordinary, rel=1e-4), scale
        else:
            assert refusal_code(response) == "unsupported"


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_weights_may_have_any_scale(client, scale):
    def time_at(scale):
        system = varied_pool(3)
        for weight, node in enumerate(system["nodes"], start=2):
            node["weight"] = weight * scale
        return answer(client.post("/v1/evaluate", json=system))["mean_response_time"]

    assert time_at(scale) == pytest.approx(time_at(1), rel=1e-9)


@pytest.mark.parametrize(
    "path",
    [
        "optimise?arrival_rate={}",
        "optimise?method=reduced&tolerance={}",
        "optimise?max_loss={}",
        "headroom?target={}",
        "headroom?objective=p99&target={}",
        "sweep?points=3&start={}&stop=1",
        "sweep?points=3&log=true&vary=outage_length&start=1&stop={}",
        "simulate?max_jobs=20000&precision={}",
        "simulate?max_jobs=20000&arrival_rate={}",
    ],
)
def test_extreme_options_are_answered_or_refused(client, path):
    for value in ("1e-300", "1e-29", "1e29", "1e300"):
        response = client.post(f"/v1/{path.format(value)}", json=varied_pool(2))
        if not refusal_code(response):
            reports = response.json().get("points", [response.json()])
            assert all(0 < report.get("mean_response_time", 1) < math.inf for report in reports), value


@pytest.mark.parametrize("field", RATES)
def test_a_queue_with_one_extreme_rate_loses_or_serves_every_job(client, field):
    for value in EXTREMES:
        queue = samples.MULTIPROCESSOR | {field: value}
        response = client.post("/v1/queue", json=queue)
        if not refusal_code(response):
            report = response.json()
            assert report["mean_jobs"] >= 0
            served = report["throughput"] / queue["arrival_rate"]
            assert served + report["loss_probability"] == pytest.approx(1, abs=1e-6), value
