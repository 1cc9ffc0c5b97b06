from dataclasses import replace

import pytest

from optimise import optimise
from optimise.recommendation import RULES, recommend
from solver import evaluate
from solver.errors import Invalid, Unstable
from solver.system import Node, Stage, System
from tests.optimise.simulated.real_pools import slowed_gateway

FAILING = {"failure_rate": 1e-7, "repair_rate": 0.1}


def row(answer, dispatch, weighting):
    return next(
        each for each in answer.alternatives if (each.dispatch, each.weighting) == (dispatch, weighting)
    )


@pytest.fixture(scope="module")
def gateway():
    heard, system = [], slowed_gateway(dispatch="round_robin").with_weights([2, 2, 1, 1])
    return recommend(system, rules=RULES[:3], precision=0.03, progress=heard.append), heard


def test_it_chooses_the_rule_and_beats_every_stock_set_up(gateway):
    answer, _ = gateway
    assert (answer.dispatch, answer.chosen.weighting, answer.is_stock) == ("least_connections", "best", False)
    plain = slowed_gateway(dispatch="least_connections")
    ours, stock = (evaluate(each, seed=5) for each in (plain.with_weights(answer.chosen.weights), plain))
    assert ours.mean_response_time < 0.9 * stock.mean_response_time
    assert answer.mean_response_time == pytest.approx(ours.mean_response_time, rel=0.04)


def test_the_table_has_each_rule_at_each_weighting(gateway):
    answer, _ = gateway
    assert [(each.dispatch, each.weighting) for each in answer.alternatives] == [
        (rule, weighting) for rule in RULES[:3] for weighting in ("equal", "capacity", "current", "best")
    ]
    assert answer.chosen.mean_response_time == answer.mean_response_time
    for each in answer.alternatives:
        if each.weighting in ("capacity", "best"):
            assert each.mean_response_time < each.surge.mean_response_time < each.surge.p99
            assert each.outage is None


def test_the_advice_gives_the_gain_over_the_set_up_in_use_first(gateway):
    answer, _ = gateway
    in_use, stock = row(answer, "round_robin", "current"), row(answer, "least_connections", "equal")
    assert 0 < answer.advice.index(f"{in_use.gain:.1%}") < answer.advice.index(f"{stock.gain:.1%}")


def test_progress_reaches_its_total(gateway):
    steps = [each for each in gateway[1] if each.task == "Comparing rules"]
    assert {each.total for each in steps} == {steps[-1].done}


def test_it_says_when_a_stock_set_up_is_as_good():
    nodes = tuple(Node(f"n{at}", 10 + at / 20, servers=2) for at in range(3))
    answer = recommend(System(35, (Stage(nodes),)), rules=RULES[:3], precision=0.05)
    assert (answer.dispatch, answer.chosen.weighting, answer.is_stock) == ("least_connections", "equal", True)
    assert "no safe set-up is more than 2% better" in answer.advice


def test_it_does_not_trade_capacity_for_a_little_speed():
    """The first node could take everything, and be the quicker for it, until traffic rose by 60%."""
    nodes = (Node("new", 40, servers=16), Node("old", 25, servers=16), Node("small", 33, servers=8))
    system = System(400, (Stage(nodes, dispatch="least_connections"),))
    answer = recommend(system, rules=["least_connections"], precision=0.05)
    assert answer.chosen.weighting == "best"
    assert answer.margin.max_arrival_rate == pytest.approx(1304)


def test_it_says_when_it_narrows_the_margin():
    nodes = (Node("new", 40, servers=16), Node("old", 10, servers=64))
    answer = recommend(System(300, (Stage(nodes),)), rules=["random"], precision=0.05)
    assert answer.margin.max_arrival_rate < 1000
    assert any("sustains 1280/s" in warning for warning in answer.warnings)


def slowdowns(system, weights):
    """Beside capacity weights, by the exact method: in the surge, and without each node."""

    def means(weighted):
        stage = weighted.stages[0]
        others = (tuple(node for node in stage.nodes if node is not out) for out in stage.nodes)
        cases = [weighted.with_traffic(1.25), *(replace(weighted, stages=(Stage(each),)) for each in others)]
        return [evaluate(each, method="exact").mean_response_time for each in cases]

    by_capacity = system.with_weights([node.capacity for node in system.nodes])
    pairs = zip(means(system.with_weights(weights)), means(by_capacity), strict=True)
    return [ours / theirs for ours, theirs in pairs]


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_it_gives_up_some_gain_to_be_safe(method):
    nodes = tuple(Node(f"n{at}", speed, **FAILING) for at, speed in enumerate((10, 6, 2, 1)))
    system = System(5.5, (Stage(nodes),))
    assert max(slowdowns(system, [node.weight for node in optimise(system).nodes])) > 1.2
    answer = recommend(system, rules=["random"], method=method, precision=0.02)
    assert max(slowdowns(system, answer.chosen.weights)) <= 1.1
    assert answer.chosen.safe
    assert answer.chosen.worst_outage == "n0"
    assert answer.baselines["capacity"].gain > 0.1


@pytest.mark.slow
def test_least_connections_is_passed_over_when_it_feeds_a_dead_node():
    fields = {"failure_rate": 1 / 86_400, "repair_rate": 1 / 120, "accepts_when_down": False}
    nodes = tuple(Node(f"n{at}", 10, on_failure="flush", **fields) for at in range(4))
    system = System(16, (Stage(nodes, detection_delay=10),))
    options = {"rules": ["round_robin", "least_connections"], "precision": 0.05}
    # Round robin does not stand a slow node, so by default its smaller loss is only pointed out.
    assert any("loses only" in each and "slow_node" in each for each in recommend(system, **options).warnings)
    options["slow_node"] = 1
    answer = recommend(system, **options)
    quick = row(answer, "least_connections", "equal")
    assert answer.dispatch == "round_robin"
    assert quick.mean_response_time < answer.mean_response_time
    assert quick.loss_probability > 1.5 * answer.loss_probability
    assert "max_loss" in answer.advice
    assert recommend(system, max_loss=0.05, **options).dispatch == "least_connections"


def test_a_lossy_rule_wins_in_an_order_that_spares_the_node_that_fails():
    """In order of speed, first_free sends nearly every job to the flaky node while its outage is unseen."""
    flaky = Node("flaky", 11, servers=4, failure_rate=0.01, repair_rate=0.2, accepts_when_down=False)
    nodes = (flaky, Node("steady", 10, servers=4), Node("slow", 3, servers=8))
    system = System(15, (Stage(nodes, detection_delay=2),))
    answer = recommend(system, rules=["round_robin", "first_free"], slow_node=1, precision=0.05)
    by_capacity = row(answer, "round_robin", "capacity")
    assert row(answer, "first_free", "equal").loss_probability > 1.5 * by_capacity.loss_probability
    assert answer.dispatch == "first_free"
    assert answer.chosen.weights[1] > answer.chosen.weights[0]
    assert answer.loss_probability < 0.5 * by_capacity.loss_probability
    assert answer.mean_response_time < 0.8 * by_capacity.mean_response_time


@pytest.mark.slow
def test_with_many_balancers_counting_jobs_gains_little_and_weights_gain_much():
    """Each of 400 balancers has next to no job in flight, so every rule comes near a random split."""
    system = System.pool(9, [Node("a", 10), Node("b", 6), Node("c", 4)])
    answer = recommend(
        system.with_pool_fields(balancer_count=400), rules=RULES[:3], slow_node=1, precision=0.03
    )
    static = optimise(system).mean_response_time
    assert not answer.is_stock
    assert answer.mean_response_time == pytest.approx(static, rel=0.06)
    assert row(answer, "least_connections", "equal").mean_response_time > 1.3 * static


def test_an_overloaded_pool_is_refused():
    with pytest.raises(Unstable):
        recommend(slowed_gateway().with_traffic(4))


@pytest.mark.parametrize(
    "options", [{"surge": 0.9}, {"surge": float("nan")}, {"rules": ["fastest"]}, {"seed": -1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(Invalid, match=next(iter(options))):
        recommend(slowed_gateway(), **options)
