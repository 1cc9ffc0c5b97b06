"""`fit` on logs of nodes that share processors or batch. benchmarks/capacity_study.py has more of them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from app.cli.fit_view import show_fit
from app.reading.requests.statistics.curves import Curve
from app.reading.requests.statistics.kernels import shared_times
from app.reading.requests.statistics.latency import mean_times, service_time_for
from solver.system import Node
from tests.app.reading.requests import hidden, sharing
from tests.app.reading.requests.hidden import address, ask, log_of, warned
from tests.app.reading.requests.sharing import Machine, run
from tests.app.reading.requests.test_fit import column, comments, system_of

TWO_CORES, BATCH = Machine(0.1, cores=2), Machine(0.5, 16, slowdown=((16, 4.0),))
GUESS = {"GUESS: the log cannot show this"}
REAL = Path(__file__).parents[3] / "data/inputs/real"


def requests_of(machines, load, count, **more):
    return run(machines, load * sum(machine.capacity for machine in machines), count, **more)


def fit(machines, load, count, form="envoy", *, options=None, **more):
    return ask("fit", log_of(requests_of(machines, load, count, **more), form), **options or {})


def holds(node, capacity):
    low, high = node["capacity_range"]
    return low <= capacity <= (high or np.inf)


@pytest.mark.parametrize("rule", ["random", "least_connections"])
def test_shared_processors(rule):
    machines = [TWO_CORES, Machine(0.15, cores=1)]
    answer = fit(machines, 0.6, 8_000, rule=rule, shape="lognormal")
    assert column(answer, "model") == ["shared", "shared"]
    assert column(answer, "capacity") == pytest.approx([20, 1 / 0.15], rel=0.1)
    assert all(
        holds(node, machine.capacity)
        for node, machine in zip(answer["check"]["nodes"], machines, strict=True)
    )
    assert all("servers" not in node for node in answer["system"]["nodes"])


def test_a_batch_whose_limit_is_reached():
    [node] = (answer := fit([BATCH], 0.75, 8_000, shape="narrow"))["system"]["nodes"]
    assert (node["servers"], column(answer, "model")) == (16, ["batching"])
    assert node["slowdown"] == pytest.approx({"16": 4.0}, rel=0.05)
    assert column(answer, "capacity") == pytest.approx([BATCH.capacity], rel=0.03)
    assert answer["check"]["agrees"]


def test_workers_that_share_processors():
    [node] = system_of(requests_of([replace(TWO_CORES, servers=4)], 0.6, 5_000))["system"]["nodes"]
    assert (node["servers"], node["cores"]) == (4, 2)


def test_an_unsettled_capacity_is_the_cautious_end_and_a_guess():
    big = Machine(0.5, 64, slowdown=((64, 6.0),))
    answer = fit([big], 0.2, 5_000, shape="narrow")
    [node] = answer["check"]["nodes"]
    assert (node["capacity_basis"], comments(answer, "slowdown")) == ("guess", GUESS)
    assert node["capacity"] == pytest.approx(node["capacity_range"][0], rel=0.08)
    assert node["capacity"] < big.capacity < node["capacity_range"][1]
    assert warned(answer, "It may be higher, and predictions for more traffic are then too slow")


def test_a_limit_on_connections_is_no_promise_of_capacity():
    config = "backend shop\n  balance first\n  server a 10.0.0.1:80 maxconn 200\n"
    log = log_of(requests_of([Machine(0.1, cores=16)], 0.1, 2_000), "envoy")
    answer = ask("fit", log, files={"config": config})
    [node] = answer["check"]["nodes"]
    assert (node["servers"], node["servers_basis"], comments(answer, "cores")) == (
        200,
        "configuration",
        GUESS,
    )
    assert node["capacity"] <= 160 <= node["capacity_range"][1]


def test_given_servers_that_were_never_busy_may_overstate_the_capacity():
    answer = fit([Machine(0.1, cores=16)], 0.1, 2_000, options={"servers": 200})
    assert holds(answer["check"]["nodes"][0], 160)
    assert warned(answer, "predictions for more traffic are too quick")


def test_a_curve_in_the_file_is_kept_and_gives_the_service_time():
    log = log_of(requests_of([TWO_CORES], 0.7, 3_000, shape="narrow"), "envoy")
    main = "nodes: [{name: '10.0.0.1:80', slowdown: {2: 1, 4: 2}}]"
    [node] = ask("read", main, files={"requests": log})["system"]["nodes"]
    assert (node["slowdown"], node.keys() & {"servers", "cores"}) == ({"2": 1, "4": 2}, set())
    assert node["service_rate"] == pytest.approx(10, rel=0.02)


def test_stamps_are_found_to_be_ends_where_processors_are_shared():
    answer = system_of(requests_of([TWO_CORES], 0.6, 3_000), "jsonl")
    assert warned(answer, "taken as ends")
    assert answer["system"]["nodes"][0]["cores"] == pytest.approx(2, rel=0.1)


def test_sharing_is_found_under_a_clock_of_whole_seconds():
    answer = fit([TWO_CORES], 0.6, 12_000, "ingress", shape="bimodal")
    assert (column(answer, "model"), comments(answer, "cores")) == (["shared"], GUESS)
    assert column(answer, "capacity") == pytest.approx([20], rel=0.15)


def test_a_sampled_log_gives_the_whole_rate_and_a_cautious_capacity():
    requests = requests_of([TWO_CORES], 0.7, 20_000)[::10]
    answer = ask("fit", log_of(requests, "envoy"), sample="10%")
    [node] = answer["check"]["nodes"]
    assert answer["system"]["arrival_rate"] == pytest.approx(14, rel=0.03)
    assert node["capacity"] == pytest.approx(20, rel=0.2)
    assert (node["capacity_basis"], node["capacity_range"][1]) == ("guess", None)


def test_the_points_and_the_curve_of_latency_against_load():
    gaps = np.random.default_rng(1).exponential(np.repeat([1 / 4, 1 / 13], 4_000))
    answer = ask("fit", log_of(run([TWO_CORES], 0, 8_000, arrivals=np.cumsum(gaps)), "envoy"))
    [node] = answer["check"]["nodes"]
    assert sum(point["requests"] for point in node["points"]) == 8_000
    assert [node["points"][0]["rate"], node["measured_up_to"]] == pytest.approx([4, 13], rel=0.1)
    for point in node["curve"][:18]:
        truth = 0.1 / (1 - (point["rate"] / 20) ** 2)  # Two shared cores have the mean of an M/M/2 queue.
        assert point["low"] <= truth <= point["high"]
        assert point["response_time"] == pytest.approx(truth, rel=0.06)
    busier = ask("evaluate", answer["yaml"], arrival_rate=11.5)
    assert warned(busier, "measured_up_to")


class TestKinds:
    PODS = [TWO_CORES] * 6 + [Machine(0.1, cores=1)] * 4 + [Machine(0.2, cores=2)] * 3

    def test_like_nodes_share_an_entry_and_keep_their_names(self):
        answer = fit(self.PODS, 0.55, 26_000, rule="round_robin", shape="narrow")
        entries = yaml.safe_load(answer["yaml"])["nodes"]
        names = [address(at) for at in range(13)]
        assert [entry["names"] for entry in entries] == [names[:6], names[6:10], names[10:]]
        assert all(entry["addresses"] == entry["names"] and "weight" in entry for entry in entries)
        assert [node["address"] for node in answer["system"]["nodes"]] == column(answer, "name") == names
        assert sharing.capacities(answer)[0] == pytest.approx(190, rel=0.03)
        assert ask("read", answer["yaml"])["system"] == answer["system"]
        assert str(next(show_fit(answer))).count(" nodes)") == 3

    def test_nodes_that_differ_by_one_server_stay_apart(self):
        answer = system_of(hidden.run(hidden.Pool((9, 10), (0.1, 0.1), 0.75, (1, 1)), 8_000))
        assert [node["servers"] for node in answer["system"]["nodes"]] == [9, 10]

    def test_names_in_a_list_stay_text(self):
        names = ["no", "a, b: [c] # d", "*x", "né\u2028]", "1e3"]
        requests = requests_of([TWO_CORES] * 5, 0.4, 2_500, rule="round_robin", shape="narrow")
        rows = [{"start": each[0], "node": names[each[3]], "latency_ms": 1000 * each[2]} for each in requests]
        answer = ask("fit", "\n".join(map(json.dumps, rows)))
        assert sorted(yaml.safe_load(answer["yaml"])["nodes"][0]["names"]) == sorted(names)

    def test_a_file_of_kinds_takes_a_log(self):
        log = log_of(requests_of([TWO_CORES] * 2, 0.5, 2_000), "envoy")
        main = "nodes: [{name: pod, names: [a, b], addresses: ['10.0.0.1:80', '10.0.0.2:80']}]"
        nodes = ask("read", main, files={"requests": log})["system"]["nodes"]
        assert [(node["name"], node["kind"], node["cores"]) for node in nodes] == [
            ("a", "pod", 2),
            ("b", "pod", 2),
        ]


class TestReplacement:
    REQUESTS = requests_of([TWO_CORES] * 3, 0.6, 9_000, rule="least_connections")

    def rolled(self, moments):
        return [(*each[:3], each[3] + 3 * (each[0] > moments[each[3]]), *each[4:]) for each in self.REQUESTS]

    @pytest.mark.parametrize("moments", [(60, 100, 140), (100, 110, 246)])
    def test_a_pod_that_replaces_another_adds_no_capacity(self, moments):
        answer = ask("fit", log_of(self.rolled(moments), "envoy"))
        assert answer["check"]["replaced"] == {address(at): address(at + 3) for at in range(3)}
        assert column(answer, "name") == [address(at) for at in (3, 4, 5)]
        assert sharing.capacities(answer)[0] == pytest.approx(60, rel=0.1)
        assert answer["system"]["dispatch"] == "least_connections"
        assert answer["check"]["agrees"]
        assert not warned(answer, "Sent nothing")

    def test_a_configured_standby_that_took_over_replaces_nothing(self):
        servers = "".join(f"server {address(at)}{' backup' * (at == 3)}; " for at in range(4))
        files = {
            "requests": log_of(self.rolled((100, 1e9, 1e9)), "envoy"),
            "config": f"upstream s {{ {servers}}}",
        }
        assert len(ask("read", files=files)["system"]["nodes"]) == 4


def test_retry_posts_survives_a_fit():
    config = "upstream s { server 10.0.0.1:80; server 10.0.0.2:80; }"
    config += " server { location / { proxy_pass http://s; } }"
    answer = ask("fit", log_of(requests_of([TWO_CORES] * 2, 0.3, 300), "envoy"), files={"config": config})
    assert answer["system"]["retry_posts"] is yaml.safe_load(answer["yaml"])["retry_posts"] is False


def test_real_llama_is_a_batch_that_predicts_a_busier_run():
    answer, busier = (ask("fit", REAL / f"llm-{load}.csv") for load in (50, 75))
    assert column(answer, "model") == ["batching"]
    assert holds(answer["check"]["nodes"][0], 10.9)
    assert column(busier, "capacity") == pytest.approx([10.9], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(2_000, 2_009))
def test_the_capacity_of_a_hidden_pool_is_not_overstated(number):
    data, form = sharing.hidden_log(number, 10_000)
    written, low, _ = sharing.capacities(ask("fit", data, log_format=hidden.format_option(form)))
    truth = sum(machine.capacity for machine in sharing.hidden_system(number)[1])
    assert low <= truth
    assert 0.4 * truth < written <= 1.2 * truth


def test_the_compiled_sharing_agrees_with_the_tests_simulator():
    requests = requests_of([Machine(1.0, cores=1.5)], 0.7, 500)
    random = np.random.default_rng(0)
    arrivals, work = np.cumsum(random.exponential(1 / 1.05, 500)), random.exponential(size=500)
    assert shared_times(arrivals, work, 1.5) == pytest.approx([each[2] for each in requests])


def test_mean_times_agree_with_closed_forms():
    rates = np.array([0.3, 0.9, 1.1])
    assert mean_times(Node("", 1, cores=1), rates) == pytest.approx([1 / 0.7, 10, np.inf])
    assert mean_times(Node("", 1), rates[:1], cv=0) == pytest.approx(1 + 0.3 / 1.4)  # Pollaczek-Khinchine.
    assert service_time_for(Node("", 1, cores=1), 3, 0.5) == pytest.approx(1 / 5)
    # A pause of 3 and one shared processor with a demand of 1 are a product-form network.
    assert mean_times(Curve("pause", 4).node(1 / 4), rates[:2]) == pytest.approx(
        3 + 1 / (1 - rates[:2]), rel=0.01
    )
