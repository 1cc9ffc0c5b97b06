import math

import numpy as np
import pytest

from solver import Invalid, Node, Stage, System, TableRow, Unsupported, evaluate
from solver.model.failures import outage_chain
from solver.model.routing import shares

A, B = Node("a", 5, 1, 2), Node("b", 3)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"service_rate": -1}, "service_rate"),
        ({"service_rate": math.nan}, "service_rate"),
        ({"failure_rate": 1}, "repair_rate"),
        ({"weight": math.inf}, "weight"),
        ({"servers": 0}, "servers"),
        ({"queue_limit": 0}, "queue_limit"),
        ({"on_failure": "drop"}, "on_failure"),
        ({"repair_cv": math.nan}, "repair_cv"),
    ],
)
def test_a_bad_node_is_named_with_its_field(fields, named):
    with pytest.raises(Invalid, match=f"'web': {named}"):
        Node("web", **{"service_rate": 1, **fields})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: System.pool(1, [A, A]), "more than one node with the name 'a'"),
        (lambda: System.pool(1, [A, Node("w", 1, weight=1)]), "'a' has no weight"),
        (lambda: System.pool(0, [A]), "arrival_rate"),
        (lambda: System.pool(1, [A], "table", [TableRow(("x",), {})]), "unknown node 'x'"),
        (lambda: System(1, (Stage((A,), name="s", next={"s": 1}),)), "'s' has no exit"),
        (lambda: System(1, (Stage((A,), name="s", next={"t": 1}),)), "unknown stage 't'"),
        (lambda: System(1, (Stage((A,), name="s", next={}), Stage((B,), name="t"))), "'t' is unreachable"),
        (lambda: System(1, (Stage((A,), name="s", next={"s": 1.2}),)), "sum to 1.2"),
    ],
)
def test_a_bad_system_is_refused(build, message):
    with pytest.raises(Invalid, match=message):
        build()


def test_weights_beyond_floating_point_are_refused():
    with pytest.raises(Unsupported, match="weight of 0"):
        System.pool(1, [A, B]).with_weights([1e300, 1e-8])


@pytest.mark.parametrize("fields", [{"service_cv": 2}, {"repair_cv": 0}])
def test_what_only_simulation_can_do_is_refused_by_the_analysis(fields):
    with pytest.raises(Unsupported, match="Use simulation or auto"):
        evaluate(System.pool(1, [Node("a", 5, 1, 2, **fields)]), method="exact")


@pytest.mark.parametrize(
    ("strategy", "up", "expected"),
    [
        ("selective", "1111", [0.75, 0.25, 0, 0]),
        ("selective", "0111", [0, 1, 0, 0]),
        ("selective", "0011", [0, 0, 0.5, 0.5]),
        ("selective", "0000", [0, 1, 0, 0]),
        ("fixed", "1011", [0.75, 0.25, 0, 0]),
        ("fixed", "0011", [0, 1, 0, 0]),
    ],
)
def test_routing(strategy, up, expected):
    nodes = [Node(f"n{k}", 1, 1, 1, weight, accepts_when_down=k > 0) for k, weight in enumerate([3, 1, 0, 0])]
    assert (
        shares(Stage(tuple(nodes), strategy), np.array([[each == "1" for each in up]]))[0].tolist()
        == expected
    )


@pytest.mark.parametrize("cv", [0.2, 0.45, 0.5, 2**-0.5, 0.9, 1, 1.01, 3, 100])
def test_repair_times_have_the_given_mean_and_cv(cv):
    chain = outage_chain(Node("a", 1, 0.3, 0.25, repair_cv=cv))
    start, time_in = chain.generator[0, 1:] / 0.3, np.linalg.inv(-chain.generator[1:, 1:])
    mean, square = (start @ time_in).sum(), 2 * (start @ time_in @ time_in).sum()
    assert (mean, math.sqrt(square - mean**2) / mean) == pytest.approx((4, cv))
    assert chain.stationary @ chain.generator == pytest.approx(0, abs=1e-14)
