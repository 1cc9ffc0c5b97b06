from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pytest

from solver.node.environment import Blend
from solver.node.general import solve_general
from solver.system import Node
from tests.solver.brute_force import BruteForce, Surroundings

EFFECTS = ("keep", "lose_current", "flush", "flush_waiting")
# (servers, queue_limit): the limit is absent, below, at, just above and far above the servers.
SHAPES = ((1, None), (3, None), (1, 1), (1, 23), (4, 2), (3, 3), (3, 4), (2, 4), (5, 38))
EACH_NODE = pytest.mark.parametrize(("effect", "shape"), list(product(EFFECTS, SHAPES)), ids=str)


def random_case(effect, shape):
    seed = EFFECTS.index(effect) + 5 * SHAPES.index(shape)
    random = np.random.default_rng(seed)
    servers, limit = shape
    node = Node(
        "a",
        service_rate=3 / servers,
        failure_rate=random.uniform(0.1, 0.4),
        repair_rate=random.uniform(1.5, 3),
        servers=servers,
        queue_limit=limit,
        on_failure=effect,
        repair_cv=(1, 2, 0.6)[seed % 3],
    )
    load = 1.6 if limit is None else random.uniform(2, 8)
    return node, Surroundings.random(random, 3, load, states_fed_when_down=random.integers(4))


@EACH_NODE
def test_agrees_with_the_plain_chain(effect, shape):
    node, surroundings = random_case(effect, shape)
    queue, truth = solve_general(node, surroundings.environment()), BruteForce(node, surroundings, 200)
    assert astuple(queue.flows) == pytest.approx(astuple(truth.flows), rel=1e-9, abs=1e-12)
    assert queue.queue_lengths(50) == pytest.approx(np.append(truth.lengths, np.zeros(50))[:50], abs=1e-12)
    for deadline in (0, 0.01, 0.9, 6):
        assert queue.late_rate(deadline) == pytest.approx(truth.late_rate(deadline), abs=1e-9)
    assert queue.rounding < 1e-10


def blended(queue, blend):
    flows = queue.flows
    return (
        blend.completing_jobs * flows.completing_jobs
        + blend.throughput * flows.throughput
        + blend.lost * (flows.lost_to_limit + flows.lost_to_failure)
        + blend.late * queue.late_rate(blend.deadline)
    )


@EACH_NODE
def test_gradient_agrees_with_finite_differences(effect, shape):
    node, surroundings = random_case(effect, shape)
    environment, random = surroundings.environment(), np.random.default_rng(1)
    up, down = (
        random.normal(size=each.shape) for each in (environment.arrivals_up, environment.arrivals_down)
    )
    up, down, step = up + up.T, down + down.T, 1e-5
    queue, above, below = (
        solve_general(
            node,
            replace(
                environment,
                arrivals_up=environment.arrivals_up + shift * up,
                arrivals_down=environment.arrivals_down + shift * down,
            ),
        )
        for shift in (0, step, -step)
    )
    for blend in (
        Blend(completing_jobs=1),
        Blend(throughput=1),
        Blend(lost=1),
        Blend(late=1, deadline=1.3),
        Blend(0.5, -2, 3, 0.7, deadline=0),
    ):
        gradient = queue.gradient(blend)
        expected = (blended(above, blend) - blended(below, blend)) / (2 * step)
        slope = np.vdot(gradient.up, up) + np.vdot(gradient.down, down)
        assert slope == pytest.approx(expected, rel=1e-6, abs=1e-7)
