"""Steering in a closed loop, on seeded pools whose speeds and traffic drift.

Every controller of a pool meets the same jobs. The informed one is told the true speeds, servers and traffic
whenever they change, and sets the best safe weights at once.
"""

import argparse
import sys
from dataclasses import replace

import numba
import numpy as np

from app.steering.steps import shares_of, whole_weights
from optimise.recommendation.safe_weights import safe_weights
from solver.system import Node, System
from tests.app.steering.simulated_pool import INTERVAL, RULES, SET_UPS, SimulatedPool, advance

compiled = numba.njit(advance)

SECONDS, LEARNING_SECONDS, DRIFT_STEP = 600, 300, 30
# Each speed, and the traffic, wanders with this spread in its logarithm and this memory in seconds.
SPEED_SPREAD, TRAFFIC_SPREAD, MEMORY = 0.25, 0.15, 300
# In each half of a run, some node also falls to between a quarter and a half of its speed for this long.
SLOW_SPELL = 120
HIGHEST_LOAD = 0.8


def random_pool(seed):
    random = np.random.default_rng(seed)
    count, time, cv = random.integers(3, 11), np.exp(random.uniform(-3.5, -1.5)), random.uniform(0.5, 2)
    sizes = random.choice([2, 4, 8, 16, 32]) * random.choice([1, 2], count, p=[0.7, 0.3])
    nodes = [
        Node(
            f"n{k}",
            1 / (time * 4 ** random.random()),
            servers=int(size),
            service_shape="lognormal",
            service_cv=cv,
        )
        for k, size in enumerate(sizes)
    ]
    return System.pool(random.uniform(0.25, 0.6) * sum(node.capacity for node in nodes), nodes)


def drift(system, seed):
    """The service rates and the traffic, for each step of the run."""
    random, count, steps = np.random.default_rng([seed, 1]), len(system.nodes), SECONDS // DRIFT_STEP
    kept, walk = np.exp(-DRIFT_STEP / MEMORY), np.zeros((steps, count + 1))
    for step in range(1, steps):
        walk[step] = kept * walk[step - 1] + np.sqrt(1 - kept**2) * random.normal(size=count + 1)
    rates = np.array([node.service_rate for node in system.nodes]) * np.exp(SPEED_SPREAD * walk[:, 1:])
    for half in range(2):
        start = half * steps // 2 + random.integers(1, (SECONDS // 2 - SLOW_SPELL) // DRIFT_STEP)
        rates[start : start + SLOW_SPELL // DRIFT_STEP, random.integers(count)] *= random.uniform(0.25, 0.5)
    capacities = rates @ [node.servers for node in system.nodes]
    traffic = system.arrival_rate * np.exp(TRAFFIC_SPREAD * walk[:, 0])
    return list(zip(rates, np.minimum(traffic, HIGHEST_LOAD * capacities), strict=True))


def informed_weights(system, pool):
    balancer, dispatch, weight_range = SET_UPS[pool.rule]
    nodes = [replace(node, service_rate=rate) for node, rate in zip(system.nodes, pool.rates, strict=True)]
    truth = System.pool(pool.traffic, nodes).with_pool_fields(balancer=balancer, dispatch=dispatch)
    return whole_weights(safe_weights(truth).weights, weight_range)


def drifting(system, rule, seed):
    """Each controller's mean over the informed one's. The first minutes of learning are left out."""
    informed, described, learning, plain = (
        SimulatedPool(system, rule, seed, described=each, advance=compiled)
        for each in (True, True, False, True)
    )
    for rates, traffic in drift(system, seed):
        for pool in (informed, described, learning, plain):
            pool.rates, pool.traffic = rates, traffic
        informed.set_weights(informed_weights(system, informed))
        for _ in range(round(DRIFT_STEP / INTERVAL)):
            informed.window()
            plain.window()
        described.steer(DRIFT_STEP)
        learning.steer(DRIFT_STEP)
    return (
        described.mean() / informed.mean(),
        learning.mean(LEARNING_SECONDS) / informed.mean(LEARNING_SECONDS),
        plain.mean() / informed.mean(),
    )


def steady_then_slowed(system, rule, seed, described):
    """The changes in a steady first hour. Then the busiest node falls to a third of its speed: the seconds
    until its share has been cut by a tenth."""
    pool = SimulatedPool(system, rule, seed, described=described, advance=compiled).steer(3_600)
    changes = pool.changes
    busiest = int(sum(pool.window().completions.sum(axis=0) for _ in range(10)).argmax())
    share, start = shares_of(pool.weights)[busiest], pool.now
    pool.rates[busiest] /= 3
    while pool.steer().shares[busiest] > 0.9 * share and pool.now < start + 120:
        pass
    return changes, pool.now - start


def verdict(what, values, limit):
    """The target is held against every pool."""
    missed = int((values > limit).sum())
    print(
        f"{what}: median {np.median(values):.3g}, mean {values.mean():.3g}, worst {values.max():.3g}; "
        f"{missed} of {len(values)} pools above {limit:g}"
    )
    return not missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0, help="Of the first pool.")
    arguments = parser.parse_args()
    print("seed, rule, nodes, servers, jobs/s | mean: file, none, unsteered | changes, seconds: file, none")
    rows = []
    for seed in range(arguments.seed, arguments.seed + arguments.pools):
        system, rule = random_pool(seed), RULES[seed % len(RULES)]
        steady = [figure for each in (True, False) for figure in steady_then_slowed(system, rule, seed, each)]
        rows.append([*drifting(system, rule, seed), *steady])
        servers = sum(node.servers for node in system.nodes)
        print(
            f"{seed:4} {' '.join(SET_UPS[rule][:2]):25}",
            f"{len(system.nodes):2} {servers:3} {system.arrival_rate:5.0f} |",
            "{:6.3f} {:6.3f} {:8.3g} | {:3} {:3.0f} {:3} {:3.0f}".format(*rows[-1]),
            flush=True,
        )
    described, learning, plain, *steady = np.array(rows).T
    print(f"\nUnsteered, the mean is a median of {np.median(plain):.3g} times the informed controller's.")
    passed = [
        verdict("Mean over the informed controller's, with a system file", described, 1.1),
        verdict("The same without one, after five minutes", learning, 1.2),
        verdict("Changes in a steady hour, with a file", steady[0], 12),
        verdict("The same without one", steady[2], 12),
        verdict("Seconds to answer a slowdown, with a file", steady[1], 10),
        verdict("The same without one", steady[3], 10),
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
