"""A pool under a `load_profile`, solved the plain way: each node's chain is carried round the cycle."""

from itertools import product

import numpy as np
from scipy.linalg import expm

from solver import Node, Period, Stage, System
from solver.model.routing import shares


def periodic_figures(system, most_jobs=80):
    """The mean response time and the loss, for nodes that keep their jobs and have exponential repairs."""
    stage = system.stages[0]
    up = np.array(list(product(*[(True, False) if node.fails else (True,) for node in stage.nodes])))
    changes = np.zeros((1, 1))
    for node in (node for node in stage.nodes if node.fails):
        own = np.array([[-node.failure_rate, node.failure_rate], [node.repair_rate, -node.repair_rate]])
        changes = np.kron(changes, np.eye(2)) + np.kron(np.eye(len(changes)), own)
    totals = sum(
        _node_totals(system, node, changes, share, is_up, node.queue_limit or most_jobs)
        for node, share, is_up in zip(stage.nodes, shares(stage, up).T, up.T, strict=True)
    )
    offered = system.arrival_rate * sum(period.duration * period.factor for period in system.load_profile)
    return totals[0] / (offered - totals[1]), totals[1] / offered


def _node_totals(system, node, changes, share, is_up, top):
    """Over one cycle: the integral of the jobs present, and the jobs refused."""
    jobs = np.arange(top + 1)
    speeds = node.service_rate * np.minimum(jobs, node.servers)
    steady = np.kron(np.eye(top + 1), changes) + np.kron(np.diag(speeds[1:], -1), np.diag(1.0 * is_up))
    arriving = system.arrival_rate * np.kron(np.eye(top + 1, k=1), np.diag(share))
    present, refused = np.repeat(jobs, len(share)), np.kron(jobs == top, system.arrival_rate * share)
    size = len(steady)
    cycle, totals = np.eye(size), np.zeros((size, 2))
    for period in system.load_profile:
        moves = steady + period.factor * arriving
        moves -= np.diag(moves.sum(axis=1))
        step, gained = _carried(moves, np.column_stack([present, period.factor * refused]), period.duration)
        cycle, totals = cycle @ step, totals + cycle @ gained
    balance = cycle - np.eye(size)
    balance[:, 0] = 1.0
    return np.linalg.solve(balance.T, np.eye(size)[0]) @ totals


def _carried(moves, rewards, duration):
    """Where the chain is after this time, and what it has gained. Rescaling stops the doubling's leak."""
    size, doublings = len(moves), max(int(np.log2(duration * np.abs(moves).max())), 0)
    whole = expm(np.block([[moves, rewards], [np.zeros((2, size + 2))]]) * duration / 2**doublings)
    step, gained = whole[:size, :size], whole[:size, size:]
    for _ in range(doublings):
        step, gained = step @ step, gained + step @ gained
        step /= step.sum(axis=1, keepdims=True)
    return step, gained


def profiled_pool(seed):
    """Two nodes with queue limits, and 2 to 20 periods of 1 to 100,000 service times."""
    random = np.random.default_rng([seed, 13])
    nodes = []
    for name in "ab":
        servers, repair_rate = int(random.choice([1, 3, 8])), 10 ** random.uniform(-2.5, 0)
        node = Node(
            name,
            random.uniform(0.7, 1.4),
            failure_rate=repair_rate * 10 ** random.uniform(-3, -1.3),
            repair_rate=repair_rate,
            weight=servers,
            servers=servers,
            queue_limit=servers + int(random.choice([2, 10, 30])),
        )
        nodes.append(node)
    length, factors = 10 ** random.uniform(0, 5), random.uniform(0, 1, random.choice([2, 5, 20]))
    profile = tuple(Period(length * random.uniform(0.5, 2), each / factors.max()) for each in factors)
    rate = random.uniform(0.3, 0.9) * sum(node.speed for node in nodes)
    stage = Stage(tuple(nodes), "fixed" if seed % 4 == 0 else "selective")
    return System(rate, (stage,), load_profile=profile)
