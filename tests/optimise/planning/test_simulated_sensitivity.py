import re
from dataclasses import astuple, replace

import numpy as np
import pytest

from optimise.planning import simulated_sensitivity
from optimise.planning.sensitivity import with_sensitivities
from solver import Node, Stage, System, evaluate


def elasticities(system, method="auto", objective="mean", precision=0.04):
    report = evaluate(system, method=method, precision=0.2)
    report = with_sensitivities(system, report, objective=objective, precision=precision)
    return np.array([astuple(node.sensitivity) for node in report.nodes]), report.warnings


@pytest.mark.parametrize(
    ("rarity", "rate", "precision"),
    [(1, 12, 0.015), (1e5, 13, 0.04)],
    ids=["frequent outages", "rare outages"],
)
@pytest.mark.slow
def test_simulated_elasticities_match_the_exact_ones(rarity, rate, precision):
    length = rarity**0.5
    twin = Node("b", 6, 0.05 / rarity, 1 / length, 3)
    system = System.pool(rate, [Node("a", 10, 0.05 / rarity, 0.5 / length, 5), twin, replace(twin, name="c")])
    found, warnings = elasticities(system, "simulation", precision=precision)
    half_width = float(re.search(r"come from simulation.* ±(.*)\.", warnings[-1])[1])
    assert half_width < 0.1
    assert found == pytest.approx(elasticities(system, "exact")[0], abs=half_width)


def test_a_networks_percentile_scales_with_its_service_times():
    """In a line of two M/M/1 queues with a spare rate of 4 each, p99 is a constant over 4."""
    line = System(1, (Stage((Node("a", 5),), name="a"), Stage((Node("b", 5),), name="b")))
    assert elasticities(line, objective="p99")[0] == pytest.approx(np.array([[-5 / 8, 0, 0]] * 2), rel=0.08)


def test_too_many_varied_nodes_are_changed_in_sets(monkeypatch):
    monkeypatch.setattr(simulated_sensitivity, "_MOST_SETS", 2)
    system = System.pool(5, [Node(f"n{k}", 2 + k / 100, service_cv=0) for k in range(6)])
    found, warnings = elasticities(system)
    assert "6 different nodes were changed in 2 sets" in warnings[-1]
    # Pollaczek and Khinchine: T = (2 - load) / (2 speed (1 - load)).
    load = 5 / 6 / 2.025
    assert found[:, 0].sum() == pytest.approx(load / (2 - load) - 1 / (1 - load), rel=0.03)
