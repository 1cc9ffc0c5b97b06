"""The simulator against answers found in other ways. Two half-widths are four standard errors."""

import math
from dataclasses import asdict, replace
from itertools import combinations

import numpy as np
import pytest
from scipy.special import factorial

from solver.report import Losses
from solver.simulation import simulate
from solver.system import Node, SharedFailure, Stage, System, TableRow
from tests.reference import case, cases, each_case, system_of
from tests.solver.simulation.chain import solve_chain
from tests.solver.simulation.intervals import assert_mean, assert_within_interval

# These are in test_rare_outages.py and test_trust.py.
STIFF = ("monthly failures, 1000 jobs a second", "99.99% of capacity", "10 nodes, reliable repairs")
# These need far more jobs than the rest.
BUDGETS = {"Thomas fig. 4.2, fixed(1)": 30e6, "10 nodes, slow repairs": 40e6, "10 nodes, mixed repairs": 12e6}
POOLS = [each for each in cases("pools") + cases("large-pools") if each["name"] not in STIFF]


@pytest.mark.parametrize("case", POOLS, ids=[each["name"] for each in POOLS])
@pytest.mark.slow
def test_reference_pools(case):
    budget = int(BUDGETS.get(case["name"], 8e6))
    report = simulate(system_of(case), precision=0.03, percentiles=(50, 95, 99), max_jobs=budget)
    assert_within_interval(
        report.mean_response_time, report.half_width_95, case["mean_response_time"], widest=0.2
    )
    for name, time in case.get("percentiles", {}).items():
        half_width = report.run.percentile_half_widths_95[name]
        assert_within_interval(report.percentiles[name], half_width, time, widest=0.25)
    assert report.loss_probability == 0
    assert report.throughput == case["system"]["arrival_rate"]


@each_case("lossy-pools")
def test_reference_lossy_pools(case):
    has_rare_losses = case["name"] == "rejected when all are down"
    report = simulate(system_of(case), precision=0.005 if has_rare_losses else 0.015)
    assert report.run.precision_met
    assert_within_interval(
        report.loss_probability, report.run.loss_half_width_95, case["loss_probability"], widest=0.15
    )
    assert [node.mean_jobs for node in report.nodes] == pytest.approx(case["mean_jobs"], rel=0.05)
    if "mean_response_time" in case:
        assert_mean(report, case["mean_response_time"], 0.015)


@each_case("networks")
def test_reference_networks(case):
    report = simulate(system_of(case), precision=0.06)
    assert report.run.precision_met
    assert report.half_width_95 < 0.07 * case["mean_response_time"]
    assert report.mean_response_time == pytest.approx(
        case["mean_response_time"], abs=report.half_width_95 + case["half_width_95"]
    )
    for stage, mean_jobs in zip(report.stages, case["mean_jobs_by_stage"], strict=True):
        assert_within_interval(
            stage.mean_jobs, stage.half_width_95 * stage.arrival_rate, mean_jobs, widest=0.15
        )


@pytest.mark.parametrize("cv", [0, 1e-200, 0.01, 0.4, 0.8, 1, 2.5])
def test_pollaczek_khinchine(cv):
    report = simulate(System.pool(1.2, [Node("a", 2, service_cv=cv)]))
    assert_mean(report, 0.5 + 1.2 * 0.25 * (1 + cv**2) / (2 * (1 - 0.6)))


@pytest.mark.parametrize(("service_cv", "repair_cv"), [(0, 0), (0.6, 0.45), (1, 0.1), (2, 1), (0, 2)])
def test_interrupted_service_resumes(service_cv, repair_cv):
    """Outages are then a class of preemptive priority, in a queue with a known mean."""
    arrivals, service, failures, repair = 0.4, 1.0, 0.2, 1.5
    stretch = 1 + failures * repair
    repair_squared = repair**2 * (1 + repair_cv**2)
    held = service * stretch
    held_squared = service**2 * (1 + service_cv**2) * stretch**2 + failures * service * repair_squared
    wait = arrivals * held_squared / (2 * (1 - arrivals * held)) + failures * repair_squared / (2 * stretch)
    node = Node("a", 1 / service, failures, 1 / repair, service_cv=service_cv, repair_cv=repair_cv)
    assert_mean(simulate(System.pool(arrivals, [node])), wait + held)


def test_erlang_delay_with_64_servers():
    terms = 56.0 ** np.arange(65) / factorial(np.arange(65))
    waits = terms[-1] * 8 / (terms[:-1].sum() + terms[-1] * 8)
    report = simulate(System.pool(56, [Node("a", 1, servers=64)]), precision=0.003, percentiles=(50,))
    assert_mean(report, 1 + waits / 8, 0.003)


def test_a_thousand_nodes_of_different_speeds():
    speeds = np.linspace(1, 3, 1000)
    nodes = [Node(str(index), speed, weight=speed) for index, speed in enumerate(speeds)]
    report = simulate(System.pool(speeds.sum() / 2, nodes), percentiles=(50,))
    assert report.run.precision_met
    assert_mean(report, 2000 / speeds.sum())
    medians = [node.percentiles["p50"] for node in report.nodes]
    assert np.mean(medians * speeds) == pytest.approx(2 * math.log(2), rel=0.01)


@pytest.mark.parametrize("on_failure", ["lose_current", "flush"])
def test_times_are_those_of_completed_jobs(on_failure):
    """With a server for every job, those that complete have beaten the next failure."""
    node = Node("a", 1, 0.5, 2, servers=50, on_failure=on_failure, accepts_when_down=False)
    report = simulate(System.pool(3, [node]), percentiles=(90,))
    assert_mean(report, 1 / 1.5)
    assert report.nodes[0].percentiles["p90"] == pytest.approx(math.log(10) / 1.5, rel=0.02)
    expected = asdict(Losses(no_eligible_node=0.2, failure=0.8 / 3))
    assert asdict(report.loss_by_cause) == pytest.approx(expected, rel=0.02)


def test_percentiles_run_from_entry_to_exit():
    """Two stages of constant service, with no waiting."""
    stages = tuple(Stage((Node("a", rate, servers=99, service_cv=0),), name=str(rate)) for rate in (1, 4))
    report = simulate(System(2, stages), percentiles=(0.1, 99.9))
    assert report.percentiles == pytest.approx({"p0.1": 1.25, "p99.9": 1.25}, rel=1e-3)
    assert [node.percentiles["p99.9"] for node in report.nodes] == pytest.approx([1, 0.25], rel=5e-3)


def test_a_shared_failure_of_one_node_is_its_own():
    reference = case("pools", "Thomas fig. 4.3, selective(1)")
    system = system_of(reference)
    shared = tuple(
        SharedFailure(node.name, ((None, node.name),), node.failure_rate, node.repair_rate)
        for node in system.nodes
    )
    stage = replace(system.stages[0], nodes=tuple(replace(node, failure_rate=0) for node in system.nodes))
    report = simulate(replace(system, stages=(stage,), shared_failures=shared))
    assert_mean(report, reference["mean_response_time"])
    assert report.nodes[0].availability == pytest.approx(10 / 11)


def test_mikou_network_against_its_chain():
    def network(limit):
        front = Stage((Node("a", 10, queue_limit=limit),), name="front", next={"back": 0.4})
        back = Stage((Node("b", 5, queue_limit=limit),), name="back", next={"front": 1})
        return System(3, (front, back), shared_failures=(SharedFailure("power", places, 0.1, 1),))

    places = (("front", "a"), ("back", "b"))
    mean_jobs, lost = solve_chain(network(60))
    assert lost["queue_limit"] < 1e-6
    report = simulate(network(None))
    assert_mean(report, mean_jobs.sum() / 3)
    assert [stage.arrival_rate for stage in report.stages] == pytest.approx([5, 2], rel=0.01)


def random_system(random):
    """Three small nodes, with any of the rules that exponential times allow."""

    def stage(names, **links):
        nodes = tuple(
            Node(
                name,
                random.uniform(1, 3),
                random.choice([0, 0.5, 1.0]),
                random.uniform(0.5, 2),
                weight=random.choice([0, 0.3, 1.0]),
                accepts_when_down=random.random() < 0.5,
                servers=int(random.integers(1, 4)),
                queue_limit=int(random.integers(1, 5)),
                on_failure=str(random.choice(["keep", "lose_current", "flush", "flush_waiting"])),
            )
            for name in names
        )
        strategy = str(random.choice(["fixed", "selective", "table"]))
        rows = tuple(
            TableRow(
                down,
                {
                    n.name: random.choice([0, 0, 1, 3])
                    for n in nodes
                    if n.accepts_when_down or n.name not in down
                },
            )
            for size in range(len(names) + 1)
            for down in combinations(names, size)
            if strategy == "table" and random.random() < 0.7
        )
        return Stage(nodes, strategy, rows, **links)

    if random.random() < 0.6:
        stages = (stage("abc"),)
    else:
        stages = (
            stage("ab", name="x", next={"x": 0.2, "y": 0.5}),
            stage("c", name="y", next={"x": 0.3}, arrival_rate=1.0),
        )
    places = [(each.name, node.name) for each in stages for node in each.nodes]
    shared = (
        SharedFailure("one", tuple(places[:2]), 0.3, 1),
        SharedFailure("two", tuple(places[1:]), 0.2, 2),
    )
    return System(4, stages, shared_failures=shared[: random.integers(3)])


@pytest.mark.parametrize("seed", range(30))
def test_random_systems_against_their_chains(seed):
    system = random_system(np.random.default_rng(seed))
    mean_jobs, lost = solve_chain(system)
    report = simulate(system, seed=seed, precision=0.001, max_jobs=1_500_000)
    assert [node.mean_jobs for node in report.nodes] == pytest.approx(mean_jobs, rel=0.025, abs=0.002)
    assert asdict(report.loss_by_cause) == pytest.approx(asdict(Losses(**lost)), rel=0.025, abs=0.001)
    assert_within_interval(
        report.loss_probability, report.run.loss_half_width_95, sum(lost.values()), widest=0.05
    )
