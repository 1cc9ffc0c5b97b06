"""Seeded networks for the study and the tests."""

from dataclasses import replace

import numpy as np

from solver.network.traffic import unit_loads, visit_rates
from solver.system import Node, Stage, System

SHAPES = ("pipeline", "overtaking", "feedback", "self-loop", "lossy")


def random_network(seed: int) -> System:
    """Two to five stages of one to four nodes. The shape is `SHAPES[seed % 5]`.

    Each stage's busiest node has a load of 0.4 to 0.85. Nodes are down 2% to 20% of the time, for 1 to 300
    arrivals at a time. Lossy networks use every node field, and half of them have feedback.
    """
    random, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    count = int(random.integers(3 if shape == "overtaking" else 2, 6))
    outage = 10 ** random.uniform(-0.5, 1)
    onward = [{f"s{index + 1}": 1.0} for index in range(count - 1)] + [{}]
    if shape == "overtaking":
        for index in range(count - 2):
            skipping = random.uniform(0.2, 0.7)
            onward[index] = {f"s{index + 1}": 1 - skipping, f"s{random.integers(index + 2, count)}": skipping}
    elif shape != "pipeline" and (shape != "lossy" or seed % 2):
        source, back = int(random.integers(1, count)), random.uniform(0.15, 0.6)
        target = source if shape == "self-loop" else random.integers(source)
        onward[source] = {**dict.fromkeys(onward[source], 1 - back), f"s{target}": back}
    stages = [
        Stage(
            tuple(
                _node(random, f"n{node}", outage, shape == "lossy") for node in range(random.integers(1, 5))
            ),
            "fixed" if random.random() < 0.4 else "selective",
            name=f"s{index}",
            next=onward[index],
            arrival_rate=random.uniform(1, 5) if shape != "pipeline" and random.random() < 0.25 else 0.0,
        )
        for index in range(count)
    ]
    rates = visit_rates(System(10.0, tuple(stages)))
    loaded = (_at_load(*pair, random.uniform(0.4, 0.85)) for pair in zip(stages, rates, strict=True))
    return System(10.0, tuple(loaded))


def _node(random: np.random.Generator, name: str, outage: float, lossy: bool) -> Node:
    speed, repair = 10 ** random.uniform(0, 0.5), 1 / (outage * 10 ** random.uniform(-0.5, 0.5))
    down = 10 ** random.uniform(-1.7, -0.7) * (random.random() < 0.9)
    node = Node(name, speed, repair * down / (1 - down), repair, weight=speed * random.uniform(0.8, 1.2))
    if not lossy:
        return node
    servers = int(random.choice([1, 1, 2, 8]))
    return replace(
        node,
        servers=servers,
        service_rate=speed / servers,
        queue_limit=servers + int(random.integers(3, 40)) if random.random() < 0.4 else None,
        on_failure=("keep", "keep", "lose_current", "flush", "flush_waiting")[random.integers(5)],
        repair_cv=float(random.choice([0.6, 1, 1, 2])),
        accepts_when_down=random.random() < 0.7,
    )


def _at_load(stage: Stage, rate: float, load: float) -> Stage:
    keeping = tuple(replace(node, queue_limit=None, on_failure="keep") for node in stage.nodes)
    factor = rate * unit_loads(replace(stage, nodes=keeping)).max() / load
    nodes = tuple(replace(node, service_rate=node.service_rate * factor) for node in stage.nodes)
    return replace(stage, nodes=nodes)
