import json
import math
from dataclasses import replace

import numpy as np
import pytest

from solver import Node, Stage, System, TableRow, Unstable, Unsupported, as_json, evaluate
from solver.interface import Question
from solver.methods import choose_method
from solver.network import traffic
from solver.network.flow_model import stationary_curve
from solver.network.time_scales import bands
from solver.simulation import simulate
from tests.random_networks import random_network
from tests.reference import case, each_case, system_of

METHODS = ("auto", "isolated", "two_stage", "backlog")


def line(rate, *stages, strategy="selective"):
    return System(
        rate, tuple(Stage(tuple(nodes), strategy, name=f"s{at}") for at, nodes in enumerate(stages))
    )


def jobs_by_stage(report):
    return [stage.mean_jobs for stage in report.stages]


def erlang_jobs(rate, speed, servers):
    offered = rate / speed
    waiting = offered**servers / math.factorial(servers) / (1 - offered / servers)
    chance = waiting / (waiting + sum(offered**n / math.factorial(n) for n in range(servers)))
    return offered + chance * offered / (servers - offered)


@each_case("networks")
def test_auto_matches_the_references(case):
    report = evaluate(system_of(case))
    assert report.mean_response_time == pytest.approx(case["mean_response_time"], rel=0.015)
    assert jobs_by_stage(report) == pytest.approx(case["mean_jobs_by_stage"], rel=0.03)
    assert (report.method, report.error_estimate) == ("backlog", None)
    assert "approximate" in report.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_jacksons_result_with_feedback_and_several_servers(method):
    first = Stage(
        (Node("a", 9, weight=3), Node("b", 2, servers=3, weight=1)), name="x", next={"x": 0.2, "y": 0.5}
    )
    second = Stage((Node("c", 4, servers=2),), name="y", next={"x": 0.4}, arrival_rate=1)
    report = evaluate(System(5, (first, second)), method=method)
    # x = 5 + 0.2 x + 0.4 y and y = 1 + 0.5 x.
    jobs = erlang_jobs(6.75, 9, 1) + erlang_jobs(2.25, 2, 3) + erlang_jobs(5.5, 4, 2)
    assert [stage.arrival_rate for stage in report.stages] == pytest.approx([9, 5.5], rel=1e-12)
    assert report.mean_response_time == pytest.approx(jobs / 6, rel=1e-9)
    assert (report.error_estimate, report.warnings, report.iteration.converged) == (0, [], True)


@pytest.mark.parametrize(("failure", "repair"), [(0.02, 0.2), (1e-9, 1e-4), (3, 20)])
def test_a_self_loop_is_one_slower_server(failure, repair):
    looped = System(3, (Stage((Node("a", 12, failure, repair),), name="x", next={"x": 0.6}),))
    exact = evaluate(System.pool(3, [Node("a", 12 * 0.4, failure, repair)]))
    assert evaluate(looped).mean_response_time == pytest.approx(exact.mean_response_time, rel=0.015)


def test_a_loop_of_many_visits_is_followed_or_refused():
    def looped(visits):
        return System(3, (Stage((Node("a", 5 * visits, 0.02, 0.2),), name="x", next={"x": 1 - 1 / visits}),))

    exact = evaluate(System.pool(3, [Node("a", 5, 0.02, 0.2)]))
    assert evaluate(looped(50)).mean_response_time == pytest.approx(exact.mean_response_time, rel=0.03)
    with pytest.raises(Unsupported, match="'x' is visited 1,000 times"):
        evaluate(looped(1000), method="backlog")
    assert choose_method(looped(1000), Question()).name == "simulation"


def test_auto_does_not_start_stages_that_are_too_slow_together():
    nodes = tuple(Node(f"n{index}", 5 + index, 0.01, 0.2) for index in range(10))
    stages = tuple(Stage(nodes, "table", name=f"s{index}") for index in range(20))
    assert choose_method(System(3, stages[:2]), Question()).name == "backlog"
    assert choose_method(System(3, stages), Question()).name == "simulation"


def test_rare_long_outages_are_not_drowned_by_frequent_ones():
    """The second stage holds a fluid triangle after each rare outage of the first."""
    rate, fast, slow, failure, repair = 100, 400, 200, 1e-7, 1e-3
    system = line(rate, [Node("a", fast, failure, repair)], [Node("b", slow / 0.9, 100, 900)])
    assert len(bands(system)) == 2
    triangle = failure / repair**2 * rate**2 * (1 / (slow - rate) - 1 / (fast - rate))
    alone = evaluate(system, method="isolated").stages[1].mean_jobs
    assert evaluate(system).stages[1].mean_jobs == pytest.approx(alone + triangle, rel=0.03)


@pytest.mark.slow
def test_a_network_with_every_node_field_and_a_table_agrees_with_simulation():
    first = Stage(
        (
            Node("a", 12, 0.1, 0.5, repair_cv=2, accepts_when_down=False),
            Node("b", 4, 0.1, 0.8, servers=2, on_failure="lose_current", accepts_when_down=False),
            Node("c", 6, 0.2, 1, on_failure="flush", accepts_when_down=False),
        ),
        "table",
        (TableRow(("a",), {"b": 3, "c": 1}),),
        name="x",
        next={"y": 0.9},
    )
    second = Stage(
        (
            Node("d", 6, 0.1, 0.5, queue_limit=25, repair_cv=0.6),
            Node("e", 7, 0.1, 1, on_failure="flush_waiting"),
        ),
        "fixed",
        name="y",
        next={"x": 0.3},
    )
    system = System(6, (first, second))
    report, simulated = evaluate(system), simulate(system, precision=0.005)
    assert report.mean_response_time == pytest.approx(simulated.mean_response_time, rel=0.03)
    assert report.loss_probability == pytest.approx(simulated.loss_probability, rel=0.05)
    assert report.iteration.converged
    assert report.stages[0].routing_table
    inflows = system.outside_rates + [stage.throughput for stage in report.stages] @ system.transfers
    assert [stage.arrival_rate for stage in report.stages] == pytest.approx(inflows, rel=1e-9)
    assert report.throughput == pytest.approx(
        0.1 * report.stages[0].throughput + 0.7 * report.stages[1].throughput
    )


def test_response_time_leaves_out_jobs_lost_further_on():
    """Refusals at the second stage do not depend on the first, so survivors spend an M/M/1 time there."""
    last = Node("b", 9, 1, 3, accepts_when_down=False)
    report, alone = evaluate(line(4, [Node("a", 5)], [last])), evaluate(System.pool(4, [last]))
    assert report.loss_by_cause.no_eligible_node == pytest.approx(0.25)
    assert report.mean_response_time == pytest.approx(1 + alone.mean_response_time, rel=1e-9)


def test_the_unit_of_time_and_the_order_of_nodes_make_no_difference():
    system = random_network(1002)

    def changed(stage):
        rates = ("service_rate", "failure_rate", "repair_rate")
        nodes = [replace(node, **{name: 1e6 * getattr(node, name) for name in rates}) for node in stage.nodes]
        return replace(stage, nodes=tuple(nodes[::-1]), arrival_rate=1e6 * stage.arrival_rate)

    other = System(1e6 * system.arrival_rate, tuple(map(changed, system.stages)))
    assert 1e6 * evaluate(other).mean_response_time == pytest.approx(
        evaluate(system).mean_response_time, rel=1e-4
    )


@pytest.mark.parametrize(
    "system",
    [
        line(1e-12, [Node("a", 10, 0.01, 0.1)], [Node("b", 10, 0.01, 0.1)]),
        line(9.09, [Node("a", 10, 0.01, 0.1)], [Node("b", 10, 0.01, 0.1)]),
        line(1, [Node("a", 10, 1e-25, 1)], [Node("b", 10, 1e6, 1e7)]),
        line(
            5,
            [Node("a", 9, 1, 2, weight=1), Node("b", 9, weight=0)],
            [Node("c", 9, weight=1), Node("d", 1, weight=0)],
        ),
        line(1e4, [Node("a", 1, 1, 1, queue_limit=1, on_failure="flush")], [Node("b", 1, 0.1, 1)]),
        line(3, [Node("a", 5, queue_limit=3)], [Node("b", 5)]),
    ],
    ids=["idle", "nearly full", "far apart", "standbys", "nearly all lost", "no failures"],
)
def test_extreme_networks_get_a_sound_answer(system):
    report = evaluate(system)
    json.dumps(as_json(report))
    assert 0.5 < report.mean_response_time / evaluate(system, method="isolated").mean_response_time < 1.5
    assert all(node.mean_jobs >= 0 and node.utilisation <= 1 for node in report.nodes)


@pytest.mark.parametrize(("servers", "limit"), [(1, 1), (1, 7), (3, 3), (4, 30), (5, None)])
def test_the_stationary_curve_is_that_of_the_birth_and_death_chain(servers, limit):
    jobs = np.arange((limit or 2000) + 1)
    curve = stationary_curve(servers, limit)
    assert (np.diff(curve[:, 0]) > 0).all()
    for mean, busy, blocked in curve[1:-1][curve[1:-1, 0] < 40][::7]:
        steps = np.log(busy / (1 - blocked) / np.minimum(jobs[1:], servers))
        chances = np.exp(np.append(0, steps.cumsum()))
        chances /= chances.sum()
        assert (chances @ jobs, chances[-1]) == pytest.approx((mean, blocked), rel=1e-6, abs=1e-12)


def truncated_jobs(generator, arrivals, service, levels=400):
    """Each phase's probability of every queue length, from the plain chain."""
    up, down = np.eye(levels, k=1), np.eye(levels, k=-1)
    rates = (
        np.kron(np.eye(levels), generator) + np.kron(up, np.diag(arrivals)) + np.kron(down, np.diag(service))
    )
    rates -= np.diag(rates.sum(axis=1))
    rates[:, 0] = 1
    return np.linalg.solve(rates.T, np.eye(len(rates))[0]).reshape(levels, -1)


def test_two_stage_follows_the_thesis_step_by_step():
    one = np.array([[0, 0.3], [1.5, 0]])
    pair = np.kron(one, np.eye(2)) + np.kron(np.eye(2), one)
    a_up, b_up = np.array([1, 1, 0, 0]), np.array([1, 0, 1, 0])
    to_a = np.array([0.7, 1, 0, 0.7])
    output = np.zeros(4)
    for share, service in ((to_a, 9 * a_up), (1 - to_a, 5 * b_up)):
        lengths = truncated_jobs(pair, 4 * share, service, 80)
        output += service * (1 - lengths[0] / lengths.sum(axis=0))
    joint = np.kron(pair, np.eye(2)) + np.kron(np.eye(4), one)
    lengths = truncated_jobs(joint, np.repeat(output, 2), np.tile([10, 0], 4), 90)
    first = [Node("a", 9, 0.3, 1.5, weight=0.7), Node("b", 5, 0.3, 1.5, weight=0.3)]
    report = evaluate(line(4, first, [Node("c", 10, 0.3, 1.5)]), method="two_stage")
    assert report.stages[1].mean_jobs == pytest.approx(lengths.sum(axis=1) @ np.arange(90), rel=1e-7)


def test_lumping_identical_nodes_loses_nothing(monkeypatch):
    system = line(20, *[[Node(f"n{at}", 10, 0.05, 0.3) for at in range(4)]] * 2)
    full = evaluate(system, method="two_stage")
    monkeypatch.setattr("solver.network.two_stage._NARROW", 3)
    lumped = evaluate(system, method="two_stage")
    assert jobs_by_stage(lumped) == pytest.approx(jobs_by_stage(full), rel=1e-8)
    assert any("lumped" in warning for warning in lumped.warnings)


def test_the_iteration_round_a_loop_is_reported():
    system = system_of(case("networks", "feedback, Thomas 7.5.1"))
    rough, fine = (evaluate(system, method="two_stage", tolerance=each).iteration for each in (1e-2, 1e-9))
    assert fine.converged
    assert fine.change <= 1e-9
    assert 2 <= rough.rounds < fine.rounds


def test_two_stage_refuses_what_it_cannot_model():
    with pytest.raises(Unsupported, match=r"node 'a'\. Use backlog"):
        evaluate(line(1, [Node("a", 5, 1, 9, servers=2)], [Node("b", 5)]), method="two_stage")


@pytest.mark.parametrize("limit", [None, 4], ids=["lossless", "lossy"])
def test_overload_names_the_stage_and_the_highest_rate(limit):
    first = Stage((Node("a", 30, queue_limit=limit),), name="x", next={"y": 1})
    second = Stage((Node("b", 10, 1, 4),), name="y", next={"x": 0.5}, arrival_rate=1)
    with pytest.raises(Unstable, match="node 'b' of stage 'y'") as caught:
        evaluate(System(6, (first, second)))
    highest = caught.value.facts["max_arrival_rate"]
    assert caught.value.facts["nodes"][0]["stage"] == "y"
    assert highest == pytest.approx(3, rel=1e-9 if limit is None else 0.01)
    assert evaluate(System(highest * 0.9999, (first, second)), method="isolated").nodes[1].utilisation > 0.999
    with pytest.raises(Unstable):
        evaluate(System(highest * 1.0001, (first, second)))


def test_losses_can_keep_a_later_stage_stable():
    system = line(50, [Node("a", 4, queue_limit=3)], [Node("b", 5)])
    traffic.check_stable(system)
    assert evaluate(system).stages[1].arrival_rate == pytest.approx(4, rel=1e-3)


def test_a_table_too_wide_to_analyse_still_has_its_stability_checked():
    nodes = tuple(Node(f"n{at}", 1, 0.001, 1) for at in range(14))
    with pytest.raises(Unstable, match="node 'n0'"):
        traffic.check_stable(System.pool(2, nodes, "table", [TableRow((), {"n0": 1})]))
