"""Seeded small pools with real traffic, for the tests and the studies of the search on simulation."""

import numpy as np

from solver.system import Node, Period, Stage, System

RULES = ("least_connections", "round_robin", "two_choices", "first_free", "random")


def real_pool(seed, size=None, dispatch=None):
    """3 to 5 nodes of 1 to 16 servers, up to 8 times apart in speed, at a load of 0.3 to 0.7.

    Service is lognormal with a cv of 0.5 to 2. Nodes fail daily to monthly, for minutes. A pool may also have
    bursts, several balancers, queue limits, or crashes that go unseen for a while.
    """
    random = np.random.default_rng([seed, 13])
    size = size or int(random.integers(3, 6))
    extra = ("none", "bursts", "balancers", "queue limits", "crashes", "none")[seed % 6]
    most_servers, cv = random.choice([1, 4, 16]), float(random.choice([0.5, 1, 2]))
    nodes = []
    for index in range(size):
        servers = int(random.integers(max(most_servers // 4, 1), most_servers + 1))
        node = Node(
            f"n{index + 1}",
            float(5 * 8 ** random.random()),
            failure_rate=float(1 / 86_400 / 30 ** random.random()),
            repair_rate=float(1 / random.uniform(60, 600)),
            servers=servers,
            service_cv=cv,
            service_shape="lognormal",
            queue_limit=2 * servers + 4 if extra == "queue limits" else None,
            accepts_when_down=extra != "crashes",
            on_failure="flush" if extra == "crashes" else "keep",
        )
        nodes.append(node)
    stage = Stage(
        tuple(nodes),
        dispatch=dispatch or RULES[seed % 5],
        balancer_count=4 if extra == "balancers" and most_servers == 16 else 1,
        detection_delay=3.0 if extra == "crashes" else 0.0,
    )
    profile = (Period(20, 0.9), Period(5, 1.4)) if extra == "bursts" else ()
    rate = float(random.uniform(0.3, 0.7)) * sum(node.capacity for node in nodes)
    return System(rate, (stage,), load_profile=profile)


def slowed_gateway(**fields):
    """The speeds of examples/gateway.json, 15 times slower, with lognormal service and no outages."""
    nodes = tuple(
        Node(name, 1 / (15 * time), service_cv=2, service_shape="lognormal")
        for name, time in (("new-1", 0.005), ("new-2", 0.006), ("old", 0.010), ("spot", 0.016))
    )
    return System(180 / 15, (Stage(nodes, **fields),))
