"""Seeded pools of the kinds that people run: pods, web servers and model servers behind real balancers."""

from dataclasses import replace

import numpy as np

from solver.system import Degraded, Node, Period, SharedFailure, Stage, System

RULES = [
    ("round_robin", "nginx"),
    ("least_connections", "nginx"),
    ("least_connections", "haproxy"),
    ("least_connections", "envoy"),
    ("two_choices", "nginx"),
    ("two_choices", "haproxy"),
    ("first_free", "haproxy"),
    ("random", "nginx"),
    ("least_time", "nginx"),
    ("least_time", "traefik"),
]


def seeded_pool(seed, *, plain=False, rules=RULES, curves=True):
    """A `plain` pool has steady traffic, and no outages, limits or timeouts."""
    random = np.random.default_rng([seed, 22])
    dispatch, balancer = rules[seed % len(rules)]
    size = random.choice([1, 2, 4, 8, 16, 32, 64])
    shape = random.choice(["lognormal", None], p=[0.7, 0.3])
    cv = random.choice([0.5, 1.0, 1.5, 2.0] if shape else [0.3, 1.0, 1.0, 1.5])
    shares_processors = curves and dispatch != "first_free" and random.random() < 0.2
    nodes = []
    for kind in range(random.integers(2, 5)):
        servers = int(size * random.choice([1, 1, 2]))
        fields = {"servers": servers}
        if shares_processors:
            fields = (
                {"cores": servers} if seed % 3 else {"slowdown": {4 * servers: 3}, "servers": 4 * servers}
            )
        rate = 1 / (0.04 * 3 ** random.random())
        node = Node("", rate, service_cv=cv, service_shape=shape, accepts_when_down=False, **fields)
        nodes += [replace(node, name=f"k{kind}-{at}") for at in range(random.choice([1, 1, 2, 3, 6]))]
    counts_jobs = dispatch not in ("random", "round_robin")
    power = random.choice([-1, 0, 0, 1, 2]) if counts_jobs else random.choice([0, 0, 0.2])
    weights = np.array([node.speed * node.service_rate**power for node in nodes])
    if counts_jobs and random.random() < 0.25:
        weights[:] = 1
    skewed = np.random.default_rng([seed, 23])
    if counts_jobs and skewed.random() < 0.25:  # Searches try such weights.
        weights *= np.exp(skewed.normal(0, 2, 4))[[int(node.name[1]) for node in nodes]]
    stage = Stage(
        tuple(nodes), dispatch=dispatch, balancer=balancer, balancer_count=int(random.choice([1, 1, 1, 2, 4]))
    )
    if dispatch == "first_free":
        stage = replace(stage, balancer_count=min(stage.balancer_count, len(nodes)))
    rate = random.uniform(0.35, 0.85) * sum(node.speed for node in nodes)
    system = System(rate, (stage,)).with_weights(weights)
    return system if plain else _with_troubles(system, random, curves)


def _with_troubles(system, random, slow_spells):
    stage, changes = system.stages[0], {}
    if random.random() < 0.6:
        changes |= {"failure_rate": 1 / (86_400 * random.choice([1, 7, 30])), "repair_rate": 1 / 300}
        changes["on_failure"] = random.choice(["keep", "flush", "flush"])
        stage = replace(stage, detection_delay=random.choice([0, 5]), retries=int(random.choice([0, 1, 2])))
    if random.random() < 0.15 and slow_spells:
        changes["degraded"] = Degraded(0.6, 1 / 36_000, 1 / 600)
    if random.random() < 0.3:
        stage = replace(stage, timeout=random.choice([1.0, 5.0]))
    is_limited = random.random() < 0.15
    nodes = tuple(
        replace(
            node, queue_limit=4 * round(node.speed / node.service_rate) if is_limited else None, **changes
        )
        for node in stage.nodes
    )
    system = replace(system, stages=(replace(stage, nodes=nodes),))
    if random.random() < 0.25:
        span = random.choice([30, 3600])
        profile = (Period(2 * span, 0.4), Period(3 * span, 0.8), Period(span, 1.05))
        system = replace(system, load_profile=profile)
    if random.random() < 0.15:
        zone = tuple((None, node.name) for node in nodes[::3])
        system = replace(system, shared_failures=(SharedFailure("zone", zone, 1 / 3e7, 1 / 600),))
    return system


def wild_pool(seed):
    """Any mixture of features, at any scale and any load."""
    random = np.random.default_rng([seed, 24])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    dispatch, balancer = pick(*RULES, ("two_choices", "traefik"), ("round_robin", "envoy"))
    unit, nodes = 10 ** random.uniform(-4, 3), []
    for kind in range(random.integers(1, 5)):
        fields = pick({}, {"servers": 3}, {"servers": 40}, {"servers": 2000})
        if dispatch != "first_free":
            fields = pick(fields, fields, {"cores": 2.5}, {"slowdown": {8: 1.5, 64: 6}}, {"slowdown": {4: 9}})
        fields |= pick({}, {}, {"service_cv": 0}, {"service_cv": 5}, {"service_shape": (0, 1, 1, 30)})
        if random.random() < 0.5:
            repair = 1 / (unit * 10 ** random.uniform(-1, 5))
            fields |= {"repair_rate": repair, "failure_rate": repair * pick(1e-6, 1e-3, 0.3)}
            fields["on_failure"] = pick("keep", "flush", "lose_current", "flush_waiting")
        fields |= pick({}, {}, {}, {"queue_limit": pick(1, 5, 500)}, {"degraded": Degraded(0.2, 1e-4, 1e-3)})
        rate, weight = 10 ** random.uniform(-1, 1) / unit, pick(0, 1, 1, 10 ** random.uniform(-6, 3))
        node = Node("", rate, accepts_when_down=pick(True, False), **fields)
        node = replace(node, weight=pick(weight, node.speed * unit))
        nodes += [replace(node, name=f"k{kind}-{at}") for at in range(pick(1, 1, 2, 30))]
    stage = Stage(
        tuple(nodes),
        dispatch=dispatch,
        balancer=balancer,
        balancer_count=1 if dispatch == "first_free" else pick(1, 1, 3, 200),
        retries=pick(0, 0, 1, 5),
        detection_delay=pick(0, unit * 20),
        timeout=pick(None, None, unit, 100 * unit),
    )
    rate = pick(1e-6, 0.05, 0.3, 0.6, 0.95, 1.5) * sum(node.capacity for node in nodes)
    profile = pick((), (), (Period(50 * unit, 0), Period(500 * unit, 0.8), Period(5 * unit, 3)))
    zone = SharedFailure("zone", tuple((None, node.name) for node in nodes[:: pick(1, 2)]), 1e-7, 1e-3)
    return System(rate, (stage,), shared_failures=pick((), (), (zone,)), load_profile=profile)
