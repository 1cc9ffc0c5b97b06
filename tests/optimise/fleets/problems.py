"""Seeded problems for `cheapest`, and the plain way to solve them: try every fleet in order of cost."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from optimise import optimise
from optimise.request import measure_of, value_in
from solver import Infeasible, Node, SharedFailure, Stage, System, Unstable
from solver.model.distributions import service_distribution

RULES = [
    ("least_connections", "nginx"),
    ("round_robin", "nginx"),
    ("least_connections", "envoy"),
    ("two_choices", "haproxy"),
    ("first_free", "haproxy"),
]


def seeded_problem(seed):
    """A system with one node of each kind, and the options. Even seeds can be solved exactly."""
    random, is_exact = np.random.default_rng([seed, 25]), seed % 2 == 0
    fields = {} if is_exact else {"service_cv": random.choice([0.5, 1.0, 1.5]), "service_shape": "lognormal"}
    survive = seed % 5 == 0
    if survive:
        fields |= {"failure_rate": 1 / 2.6e6, "repair_rate": 1 / 600}
    nodes = []
    for kind in range(random.integers(2, 4)):
        node = Node(f"k{kind}", 10 * 2 ** random.random(), servers=int(random.choice([1, 2, 4, 8])), **fields)
        price = node.speed * (node.service_rate / 10) ** random.uniform(0, 0.8) * random.uniform(0.85, 1.15)
        nodes.append(replace(node, cost=price / 3.6e5, min_count=0, max_count=8))
    dispatch, balancer = ("random", "nginx") if is_exact else RULES[seed // 2 % len(RULES)]
    rate = random.uniform(2, 4) * np.median([node.speed for node in nodes])
    objective = "p99" if seed % 4 < 2 else "mean"
    bare = service_distribution(nodes[0]).at_hazard(np.log([100.0]))[0] if objective == "p99" else 1
    target = random.uniform(1.1, 1.6) * bare / np.median([node.service_rate for node in nodes])
    system = System(rate, (Stage(tuple(nodes), dispatch=dispatch, balancer=balancer),))
    return system, {"objective": objective, "target": float(target), "survive": survive}


def fleet_of(system, counts):
    """The system with so many of each of its nodes. A shared failure covers all the copies."""
    stage = system.stages[0]
    names = {
        node.name: [f"{node.name}-{at}" for at in range(n)]
        for node, n in zip(stage.nodes, counts, strict=True)
    }
    nodes = tuple(replace(node, name=name) for node in stage.nodes for name in names[node.name])
    failures = [
        SharedFailure(each.name, places, each.failure_rate, each.repair_rate)
        for each in system.shared_failures
        if (places := tuple((None, name) for _, kind in each.nodes for name in names[kind]))
    ]
    return replace(system, stages=(replace(stage, nodes=nodes),), shared_failures=tuple(failures))


def cheapest_of_all(system, meets):
    """The cost of the cheapest fleet within the ranges that has the capacity and `meets` the target."""
    costs, speeds = np.array([(node.cost, node.capacity) for node in system.nodes]).T
    fleets = product(*(range(node.min_count, node.max_count + 1) for node in system.nodes))
    for counts in sorted(fleets, key=lambda each: costs @ each):
        if speeds @ counts > system.arrival_rate and meets(fleet_of(system, counts)):
            return float(costs @ counts)
    return math.inf


def meets_exactly(fleet, objective, target, survive=False):
    try:
        return (
            value_in(optimise(fleet, objective=objective, survive=survive), measure_of(objective)) <= target
        )
    except (Infeasible, Unstable):
        return False
