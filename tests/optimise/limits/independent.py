"""Limited pools, and their optima by a search that shares nothing with the product's but `evaluate`."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from solver import Node, System, Unstable, evaluate


def limited_pool(seed, most_servers=6):
    """3 to 6 nodes, a third of the pools lossy, with limits near the loads at capacity weights."""
    random = np.random.default_rng([seed, 12])
    size, lossy = int(random.integers(3, 7)), seed % 3 == 2
    nodes = []
    for index in range(size):
        down, mttr = 10 ** random.uniform(-3.5, -1.5), 10 ** random.uniform(0, 2.5)
        node = Node(
            f"n{index}",
            10 ** random.uniform(1, 1.7),
            down / mttr,
            1 / mttr,
            servers=int(random.integers(most_servers // 2 + 1, most_servers + 1)),
        )
        nodes.append(replace(node, on_failure="flush", accepts_when_down=False) if lossy else node)
    speeds = np.array([node.speed for node in nodes])
    survive = bool(random.random() < 0.5)
    load = random.uniform(0.3, 0.75)
    rate = load * (speeds.sum() - survive * speeds.max())
    limits = {"survive": survive, "max_load": None, "min_share": None}
    if not survive or random.random() < 0.6:
        limits["max_load"] = load * random.uniform(1.1, 1.25)
    if random.random() < 0.4:
        limits["min_share"] = random.uniform(0.5, 0.9) * speeds.min() / speeds.sum()
    if random.random() < 0.3:
        fastest = int(speeds.argmax())
        nodes[fastest] = replace(nodes[fastest], max_rate=load * speeds[fastest] * 0.98)
    return System.pool(rate, nodes), limits


def room(system, weights, max_load=None, survive=False, min_share=None):
    """What each limit has to spare under `selective`, in shares of the jobs, by plain arithmetic."""
    nodes, weights = system.nodes, np.asarray(weights) / sum(weights)
    highest = max_load or (0.999 if survive else 1e3)
    caps = [
        min(highest * node.servers * node.service_rate, node.max_rate or np.inf) / system.arrival_rate
        for node in nodes
    ]
    spare = [weight - (min_share or 0) for weight in weights]
    for down in [None, *(index for index, node in enumerate(nodes) if survive and node.fails)]:
        total = sum(weight for index, weight in enumerate(weights) if index != down)
        spare += [
            cap - weight / total
            for index, (cap, weight) in enumerate(zip(caps, weights, strict=True))
            if index != down
        ]
    return np.array(spare)


def least(system, limits, objective="mean", max_loss=None, starts=(), **options):
    """The lowest objective that SLSQP finds with differences, from capacity weights and from `starts`."""
    percentiles = [] if objective == "mean" else [float(objective[1:])]
    known, allowed = {}, []

    def figures(weights):
        if weights.tobytes() not in known:
            try:
                report = evaluate(system.with_weights(np.abs(weights)), percentiles=percentiles, **options)
            except Unstable:
                return 1e3, -1.0
            value = report.percentiles[objective] if percentiles else report.mean_response_time
            spare_loss = 1 - report.loss_probability / max_loss if max_loss else 0.0
            known[weights.tobytes()] = np.log(value), spare_loss
            if room(system, np.abs(weights), **limits).min() > -1e-8 and spare_loss > -1e-7:
                allowed.append(value)
        return known[weights.tobytes()]

    constraints = [
        {"type": "eq", "fun": lambda weights: weights.sum() - 1},
        {"type": "ineq", "fun": lambda weights: room(system, weights, **limits)},
        *[{"type": "ineq", "fun": lambda weights: figures(weights)[1]}] * bool(max_loss),
    ]
    for start in ([node.capacity for node in system.nodes], *starts):
        minimize(
            lambda weights: figures(weights)[0],
            np.array(start) / sum(start),
            method="SLSQP",
            bounds=[(1e-7, 1)] * len(start),
            constraints=constraints,
            options={"ftol": 1e-8, "maxiter": 40, "eps": 1e-7},
        )
    return min(allowed)
