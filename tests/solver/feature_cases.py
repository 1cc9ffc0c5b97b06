"""For each feature, a small system that uses it and the same system without it.

`python -m tests.solver.feature_cases` writes the plain simulator's answers to tests/data/features.json.
"""

import json
import math
import statistics
from dataclasses import replace

from solver import Node, Period, SharedFailure, System, TableRow
from solver.features import Feature
from solver.system import Degraded
from tests.reference import DATA
from tests.solver.plain_simulator import PlainSimulator

# Outages are short, so that even the thesis's approximations come close.
NODES = (Node("a", 10, 0.2, 4, 5), Node("b", 6, 0.2, 4, 3), Node("c", 4, 0.2, 4, 2))
PLAIN = System.pool(12, NODES)


def with_nodes(system, **fields):
    stage = system.stages[0]
    return replace(
        system, stages=(replace(stage, nodes=tuple(replace(node, **fields) for node in stage.nodes)),)
    )


def pool_case(system=PLAIN, **fields):
    return system.with_pool_fields(**fields), system


def node_case(system=PLAIN, **fields):
    return with_nodes(system, **fields), system


def table_case(system, **weights):
    weights = {node.name: node.weight for node in system.nodes} | weights
    return pool_case(system, strategy="table", routing_table=(TableRow((), weights),))


LONG_OUTAGES = with_nodes(PLAIN, failure_rate=0.05, repair_rate=0.5)
FIXED = LONG_OUTAGES.with_strategy("fixed")
WIDE = System.pool(55, [Node(f"n{index}", 10, 0.01, 4, 1) for index in range(11)])
CASES = {
    Feature.NETWORK: (System(12, tuple(replace(PLAIN.stages[0], name=name) for name in "xy")), PLAIN),
    Feature.SHARED_FAILURES: (
        replace(PLAIN, shared_failures=(SharedFailure("rack", ((None, "a"), (None, "b")), 0.05, 1),)),
        PLAIN,
    ),
    Feature.LOAD_PROFILE: (replace(PLAIN, load_profile=(Period(1000, 0.5), Period(1000, 1.25))), PLAIN),
    Feature.ROUTING_TABLE: table_case(PLAIN, a=3.8, b=3.6, c=2.6),
    Feature.WIDE_ROUTING_TABLE: table_case(WIDE, n0=1.9, n1=1.9),
    Feature.ROUND_ROBIN: pool_case(dispatch="round_robin"),
    Feature.LEAST_CONNECTIONS: pool_case(dispatch="least_connections"),
    Feature.TWO_CHOICES: pool_case(dispatch="two_choices"),
    Feature.FIRST_FREE: pool_case(dispatch="first_free"),
    Feature.LEAST_TIME: pool_case(dispatch="least_time"),
    Feature.CHOICE_COUNT: pool_case(
        PLAIN.with_weights([1, 1, 1]).with_pool_fields(dispatch="least_connections", balancer="envoy"),
        choice_count=6,
    ),
    Feature.SEVERAL_BALANCERS: pool_case(
        PLAIN.with_pool_fields(dispatch="least_connections"), balancer_count=12
    ),
    Feature.DETECTION_DELAY: pool_case(with_nodes(LONG_OUTAGES, accepts_when_down=False), detection_delay=1),
    Feature.RETRIES: pool_case(with_nodes(PLAIN, queue_limit=2), retries=1),
    Feature.TIMEOUT: pool_case(timeout=0.6),
    Feature.SEVERAL_SERVERS: node_case(servers=3),
    Feature.QUEUE_LIMIT: node_case(queue_limit=3),
    Feature.LOSS_ON_FAILURE: node_case(on_failure="flush"),
    Feature.REPAIR_CV: node_case(FIXED, repair_cv=1.6),
    Feature.STEADY_REPAIRS: node_case(FIXED, repair_cv=0),
    Feature.SERVICE_CV: node_case(service_cv=2),
    Feature.SERVICE_SHAPE: node_case(service_shape=(1, 1, 1, 1, 30)),
    Feature.SLOWDOWN: node_case(with_nodes(PLAIN, servers=6), slowdown={2: 1.6, 6: 4}),
    Feature.DEGRADED: node_case(degraded=Degraded(0.5, 0.2, 1)),
    Feature.RATE_WINDOW: node_case(with_nodes(PLAIN, max_rate=5), rate_window=1),
}


def plainly_simulated(system, runs=10, duration=20_000):
    figures = zip(*(PlainSimulator(system, seed).run(duration) for seed in range(runs)), strict=True)
    return {
        # Student's t for 10 runs.
        name: {
            "value": statistics.mean(values),
            "half_width_95": 2.262 * statistics.stdev(values) / math.sqrt(runs),
        }
        for name, values in zip(("mean_response_time", "loss_probability"), figures, strict=True)
    }


if __name__ == "__main__":
    systems = {"PLAIN": PLAIN} | {feature.name: case[0] for feature, case in CASES.items()}
    lines = [f'"{name}": {json.dumps(plainly_simulated(system))}' for name, system in systems.items()]
    (DATA / "features.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
