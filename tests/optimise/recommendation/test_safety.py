"""The safety check with a slow node, and what the answer says. Simulation is the judge throughout."""

import re
from dataclasses import replace

import numpy as np
import pytest

from app.cli.recommendation_view import show_recommendation
from app.reading import read_system
from optimise.recommendation import recommend
from optimise.recommendation.safe_weights import safe_weights
from solver import as_json, simulate
from solver.errors import Invalid, Unsupported
from solver.system import Node, Stage, System
from tests.optimise.simulated.real_pools import real_pool
from tests.server import ROOT

NGINX = ["random", "round_robin", "least_connections", "two_choices"]
NEEDS = {"least_time": "needs nginx 1.31"}


def given(name, **fields):
    return read_system((ROOT / "tests/data/inputs/systems" / name).read_bytes(), **fields).system


def advised(system, answer):
    return system.with_pool_fields(dispatch=answer.dispatch).with_weights(answer.chosen.weights)


def mean_with_slow(system, index):
    stage = system.stages[0]
    nodes = tuple(node.slowed(0.5) if at == index else node for at, node in enumerate(stage.nodes))
    return simulate(replace(system, stages=(replace(stage, nodes=nodes),)), precision=0.02).mean_response_time


@pytest.fixture(scope="module")
def four_speeds():
    system = given("four-speeds.yaml")
    return system, recommend(system, rules=[*NGINX, "least_time"], withheld=NEEDS)


def test_with_any_one_node_slow_the_advice_is_near_plain_least_connections(four_speeds):
    system, answer = four_speeds
    plain = system.with_pool_fields(dispatch="least_connections")
    means = [mean_with_slow(advised(system, answer), at) for at in range(4)]
    assert all(mean <= 1.1 * mean_with_slow(plain, at) for at, mean in enumerate(means))
    assert answer.chosen.slowest_case == system.nodes[np.argmax(means)].name
    assert answer.chosen.slow.mean_response_time == pytest.approx(max(means), rel=0.08)


def test_weights_that_a_slow_node_would_overload_are_shown_with_the_load(four_speeds):
    [row] = [
        each for each in four_speeds[1].alternatives if each.dispatch == "random" and each.weighting == "best"
    ]
    assert (row.safe, row.unsafe_in, row.slow, row.slowest_case) == (False, ["slow"], None, "a")
    # Node a serves 100 a second, and half that when it is slow.
    assert row.unmeasured["slow"].load == pytest.approx(90 * row.weights[0] / sum(row.weights) / 50)


def test_a_slow_node_of_one_turns_the_check_off():
    answer = recommend(given("four-speeds.yaml"), rules=["round_robin", "least_connections"], slow_node=1)
    assert (answer.dispatch, answer.chosen.slow, answer.chosen.slowest_case) == ("round_robin", None, None)


def test_a_withheld_rule_is_shown_with_its_gain_but_not_chosen():
    system = given("four-speeds.yaml")
    answer = recommend(system, rules=["least_connections", "least_time"], withheld=NEEDS)
    assert answer.dispatch == "least_connections"
    assert min(row.gain for row in answer.alternatives if row.withheld) < -0.05
    assert re.search(
        r"least_time .* would be [\d.]+ ms \(\d+%\) quicker, but it needs nginx 1.31", answer.warnings[0]
    )
    assert recommend(system, rules=["least_connections", "least_time"]).dispatch == "least_time"


def test_of_tied_rules_the_one_that_copes_best_is_taken():
    """With 64 servers each and a load of 0.3 no job waits, so both rules give the service time."""
    nodes = tuple(Node(f"n{at}", 10, servers=64) for at in range(3))
    answer = recommend(System(576, (Stage(nodes),)), rules=["random", "least_time"])
    means = [row.mean_response_time for row in answer.alternatives]
    assert means == pytest.approx([0.1] * len(means), rel=0.005)
    assert all(row.safe for row in answer.alternatives)
    assert answer.dispatch == "least_time"


def test_a_daily_profile_does_not_make_least_connections_look_overloaded():
    """Its peak load is 45%."""
    answer = recommend(given("daily.yaml"), rules=NGINX, precision=0.05)
    rows = [row for row in answer.alternatives if row.dispatch == "least_connections"]
    assert rows[0].mean_response_time == pytest.approx(0.042, rel=0.03)
    assert not any(row.unmeasured for row in rows)
    assert answer.dispatch in ("least_connections", "two_choices")


def test_quotas_are_kept_in_the_surge():
    answer = recommend(given("quota.yaml", arrival_rate="300/min"), rules=["random"])
    # The quicker provider takes all that it can, and no more at 375 a minute.
    assert 0.97 * 250 < 375 * answer.nodes[0].weight <= 250 * (1 + 1e-6)


def test_a_surge_beyond_the_quotas_is_the_first_warning():
    answer = recommend(given("quota.yaml", arrival_rate="400/min"), rules=["random"])
    assert "max_rate" in answer.warnings[0]
    assert 400 <= 60 * answer.margin.max_arrival_rate <= 416.001


def test_advice_that_raises_the_cost_says_by_how_much():
    nodes = (Node("owned", 5, servers=64, cost=0.01), Node("rented", 20, servers=64, cost_per_job=0.001))
    answer = recommend(System(100, (Stage(nodes),)), rules=["random"], slow_node=1)
    for row in answer.alternatives:
        assert row.cost == pytest.approx(0.01 + 0.1 * row.weights[1] / sum(row.weights), rel=1e-3)
    assert f"raise the cost by {answer.cost / 0.06 - 1:.0%}, from 216.00/h to" in answer.advice


def test_the_answer_reads_at_a_glance(four_speeds):
    answer = four_speeds[1]
    advice, table, *_ = blocks = list(show_recommendation(as_json(answer)))
    assert advice.endswith(".")
    assert ". " not in advice
    assert table.rows[1][-1] == "recommended"
    assert all(row.method for row in answer.alternatives if row.mean_response_time)
    assert not re.search(r"\de[-+]\d|overloaded(?! \(\d+%\))", "\n".join(blocks))


@pytest.mark.parametrize("share", [0, 1.5, float("nan")])
def test_a_bad_slow_node_is_named(share):
    with pytest.raises(Invalid, match="slow_node"):
        recommend(given("four-speeds.yaml"), slow_node=share)


def test_safe_weights_improve_on_equal_ones_and_stand_a_slow_node():
    plain = given("four-speeds.yaml", dispatch="least_connections")
    found = safe_weights(plain)
    tuned = plain.with_weights(found.weights)
    assert found.is_safe
    assert found.value == pytest.approx(simulate(tuned).mean_response_time, rel=0.04)
    assert found.value < 0.85 * found.current_value
    assert mean_with_slow(tuned, 0) <= 1.1 * mean_with_slow(plain, 0)


@pytest.mark.parametrize("limit", [8, 10])
def test_safe_weights_lose_no_more_at_queue_limits_than_equal_ones(limit):
    pool = given("four-speeds.yaml", dispatch="least_connections")
    nodes = tuple(replace(node, queue_limit=limit) for node in pool.nodes)
    plain = replace(pool, stages=(replace(pool.stages[0], nodes=nodes),))
    tuned = plain.with_weights(safe_weights(plain).weights)
    before, after = (simulate(each, precision=0.002).loss_probability for each in (plain, tuned))
    assert after <= 1.1 * before + 1e-4
    # The weights that suit these nodes without the limit fill the quick one.
    assert safe_weights(plain.with_weights(safe_weights(pool).weights)).current_loses_more


def test_safe_weights_report_an_overload_and_refuse_a_network():
    pool = given("four-speeds.yaml", dispatch="least_connections")
    assert safe_weights(pool.with_traffic(5)).value == np.inf
    stages = tuple(replace(pool.stages[0], name=name) for name in "xy")
    with pytest.raises(Unsupported, match="stages"):
        safe_weights(replace(pool, stages=stages))


def test_where_only_a_withheld_rule_meets_a_quota_the_answer_says_so():
    nodes = (Node("a", 10, servers=16), Node("b", 5, servers=16, max_rate=0.01))
    system = System(100, (Stage(nodes, dispatch="two_choices", balancer="traefik"),))
    answer = recommend(
        system, rules=["two_choices", "round_robin"], withheld={"round_robin": "is not wanted"}
    )
    assert (answer.dispatch, answer.chosen.within_limits) == ("two_choices", False)
    assert re.search("breaks the limits.*round_robin .* meets them, but it is not wanted", answer.warnings[0])


@pytest.mark.slow
def test_a_loss_at_queue_limits_that_the_analysis_misses_is_caught():
    """With its largest node out this pool loses about 1 job in 1,000, where the analysis sees none."""
    system = real_pool(111, dispatch="two_choices")
    tuned = advised(system, recommend(system, rules=["two_choices"]))

    def without_largest(weighted):
        nodes = tuple(replace(node, failure_rate=0) for node in weighted.nodes if node.name != "n2")
        return simulate(replace(weighted, stages=(replace(weighted.stages[0], nodes=nodes),)))

    ours, reference = map(without_largest, (tuned, system.with_weights([n.capacity for n in system.nodes])))
    assert ours.loss_probability <= 1.4 * reference.loss_probability
