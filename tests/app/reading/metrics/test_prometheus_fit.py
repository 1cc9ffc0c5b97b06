"""`fit --prometheus` against a real Prometheus, loaded with the metrics of simulated pools."""

import json
from functools import cache

import numpy as np
import pytest
from typer.testing import CliRunner

import apportion
from app.cli.commands import command_line
from app.operations import OPERATIONS
from app.reading.metrics.client import Prometheus
from app.reading.metrics.sources import Matcher
from solver.errors import Invalid, Unreadable
from tests.app.reading.metrics.exposition import ORIGIN, SCRAPE, Exposition, arrivals, serving
from tests.app.reading.requests.hidden import ask, warned
from tests.app.reading.requests.sharing import Machine, run
from tests.app.reading.requests.test_fit import column

LABELS = {"istio": "pod", "envoy": "envoy_endpoint_address", "haproxy": "server"}
CORES = Machine(0.8, cores=2)
POOLS = {
    "vllm": ([Machine(1.0, 8, slowdown=((8, 2.4),))] * 2, "random", "narrow"),
    "otel": ([CORES, Machine(0.6, cores=1)], "random", "exponential"),
    "istio": ([CORES] * 2, "round_robin", "narrow"),
    "envoy": ([CORES] * 2, "random", "exponential"),
    "haproxy": ([Machine(1.6, 4)] * 2, "least_connections", "exponential"),
}
LOADS, SECONDS, HIGHER = np.linspace(0.15, 0.65, 11), 1_200, 0.72
SPAN, DAY = len(LOADS) * SECONDS, 86_400
AWKWARD = ['a"} or vector(1) #', "b\\.|(", "né ü"]
OUTAGES = [(2_000, 2_300), (7_000, 7_600)]


def capacity(source):
    return sum(machine.capacity for machine in POOLS[source][0])


def requests_of(source, moments, seed=0):
    machines, rule, shape = POOLS[source]
    return run(machines, 0, len(moments), arrivals=moments, rule=rule, shape=shape, seed=seed)


def add_pools(exposition):
    for source, (machines, _, _) in POOLS.items():
        requests = requests_of(source, arrivals(LOADS * capacity(source), SECONDS))
        for at, machine in enumerate(machines):
            labels = {"job": source, LABELS.get(source, "instance"): f"{source}{at}:80"}
            own = [each for each in requests if each[3] == at]
            exposition.add_node(source, labels, own, SPAN, servers=machine.servers)


def add_untidy_pool(exposition):
    """Its first node goes down twice, and its second is replaced by its third."""
    requests = requests_of("envoy", arrivals(LOADS * 5, SECONDS))
    first = [each for each in requests if each[3] == 0 and not any(a <= each[0] < b for a, b in OUTAGES)]
    exposition.add_node("otel", {"job": AWKWARD[0], "instance": AWKWARD[0]}, first, SPAN, down=OUTAGES)
    for name, there in ((AWKWARD[1], (0, 5_000)), (AWKWARD[2], (5_000, SPAN))):
        own = [each for each in requests if each[3] == 1 and there[0] <= each[0] < there[1]]
        exposition.add_node("otel", {"job": AWKWARD[0], "instance": name}, own, SPAN, there=there)


def add_eight_days(exposition):
    """One M/M/1 node of 0.1 s with a daily wave, no data for two hours, and some NaN."""
    moments = np.arange(0, 8 * DAY + 1, SCRAPE)
    rates = 4 - 2 * np.cos(2 * np.pi * moments / DAY)
    gap = np.where((moments > DAY) & (moments < DAY + 7_200), np.nan, 0)
    for cluster in ("web", "other"):
        labels, end = (
            {"job": "week", "envoy_cluster_name": cluster, "envoy_endpoint_address": "a:1"},
            None if cluster == "web" else 9,
        )
        exposition.add(
            "envoy_cluster_endpoint_rq_total", labels, moments[:end], (np.cumsum(rates * SCRAPE) + gap)[:end]
        )
        in_flight = np.where(moments % 50_000 == 0, np.inf, rates / (10 - rates))
        exposition.add("envoy_cluster_endpoint_rq_active", labels, moments[:end], (in_flight + gap)[:end])


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    exposition = Exposition()
    for add in (add_pools, add_untidy_pool, add_eight_days):
        add(exposition)
    with serving(exposition, tmp_path_factory.mktemp("prometheus")) as address:
        yield address


@cache
def fit(url, match, span=SPAN, **options):
    return apportion.fit(
        None, prometheus=url, match=match, since=ORIGIN, until=ORIGIN + span, **options
    ).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("source", POOLS)
def test_the_mean_at_a_load_above_any_seen(url, source):
    answer, rate = fit(url, f'job="{source}"'), HIGHER * capacity(source)
    truth = np.mean([each[2] for each in requests_of(source, arrivals([rate], 100_000 / rate, 1), 1)])
    system = json.dumps(answer["system"] | {"arrival_rate": rate, "load_profile": None})
    assert ask("simulate", system, precision=0.02)["mean_response_time"] == pytest.approx(truth, rel=0.15)
    assert answer["system"].get("dispatch", "random") == POOLS[source][1]
    assert answer["check"]["agrees"]
    assert warned(answer, "no histogram") == (source in ("envoy", "haproxy"))


def test_vllm_shows_its_batch_limit_and_the_shape(url):
    answer = fit(url, 'job="vllm"')
    assert (column(answer, "servers"), column(answer, "model")) == ([8, 8], ["batching"] * 2)
    assert column(answer, "service_cv") == pytest.approx([1 / 3] * 2, rel=0.15)
    assert column(answer, "capacity") == pytest.approx([8 / 2.4] * 2, rel=0.15)
    assert column(answer, "measured_up_to") == pytest.approx([0.65 * 8 / 2.4] * 2, rel=0.1)
    assert 'addresses: ["vllm0:80", "vllm1:80"]' in answer["yaml"]
    assert ask("read", answer["yaml"])["system"] == answer["system"]


def test_outages_resets_replacements_and_awkward_labels(url):
    answer = fit(url, str(Matcher("job", "=", AWKWARD[0])))
    nodes = answer["system"]["nodes"]
    assert [node["name"] for node in nodes] == [AWKWARD[0], AWKWARD[2]]
    assert 1 / nodes[0]["repair_rate"] == pytest.approx(450, rel=0.05)
    assert column(answer, "service_time") == pytest.approx([0.8, 0.8], rel=0.1)
    assert answer["system"]["arrival_rate"] == pytest.approx(5 * LOADS.mean(), rel=0.05)
    assert warned(answer, "rest on 2 outages")
    assert warned(answer, "Gone by the end")


def test_more_than_11000_steps_give_a_daily_profile(url):
    answer = fit(url, 'job="week",envoy_cluster_name="web"', 8 * DAY)
    profile = answer["system"]["load_profile"]
    assert answer["check"]["duration"] > 11_000 * 60
    assert sum(period["duration"] for period in profile) == DAY
    assert [profile[0]["factor"], profile[24]["factor"]] == pytest.approx([0.5, 1.5], rel=0.02)
    assert column(answer, "capacity") == pytest.approx([10], rel=0.03)
    assert warned(answer, "no data for")
    assert warned(answer, "whether a node is up")


@pytest.mark.parametrize(
    ("match", "options", "words"),
    [
        (None, {}, "Choose one with metrics"),
        ('job="week"', {}, 'envoy_cluster_name="other"'),
        ('job="absent"', {}, "no series in that period"),
        ('job="vllm"', {"node_label": "host"}, "has no label 'host'"),
        ('job="vllm"', {"node_label": "a) or (b"}, "must be the name of a label"),
        ('job="vllm"} or up{', {}, "must be label matchers"),
        ('job="vllm"', {"span": 5}, "too few scrapes"),
        ('job="vllm"', {"span": -5}, "since must be before until"),
    ],
)
def test_a_refusal_names_its_cause(url, match, options, words):
    with pytest.raises(Invalid, match=words):
        fit(url, match, **options)


def test_an_error_of_prometheus_is_passed_on(url):
    with pytest.raises(Unreadable, match=r"status 400.*regexp"):
        fit(url, 'job=~"("')


def test_values_that_are_not_numbers_are_gaps(url):
    with Prometheus(url) as prometheus:
        [series] = prometheus.query_range(f"vector(time() - {ORIGIN}) / vector(time() % 2)", ORIGIN, 1, 4)
    assert series.values == pytest.approx([np.nan, 1, np.nan, 3], nan_ok=True)


def test_the_command_line(url):
    def cli(*arguments):
        return CliRunner().invoke(command_line, arguments)

    period = ["--since", "2023-11-13 00:00", "--until", str(ORIGIN + SPAN)]
    done = cli("fit", "--prometheus", url, "--match", "job=vllm", *period)
    assert done.stdout == fit(url, 'job="vllm"')["yaml"]
    assert "cannot be given with --prometheus" in cli("fit", "--prometheus", url, "--work-column", "a").stderr
    assert "needs --prometheus" in cli("fit", "a.log", "--match", "job=vllm").stderr


def test_the_service_takes_no_address_to_connect_to():
    with pytest.raises(Invalid, match="Unknown option 'prometheus'"):
        OPERATIONS["fit"].options.parse({"prometheus": "http://127.0.0.1:1"})
