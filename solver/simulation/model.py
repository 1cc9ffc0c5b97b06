"""A system laid out in arrays for the compiled loop, in its state before any job has come."""

from typing import NamedTuple

import numpy as np

from solver.simulation.alias_tables import LOTTERY, NOWHERE, Lotteries
from solver.simulation.durations import DURATION, duration
from solver.simulation.histograms import NO_BINS, Bins
from solver.simulation.outages import Cause, causes
from solver.system import Stage, System

NO_LIMIT = np.iinfo(np.int64).max
NODE_BINS_IN_ALL = 2**21


def _record(*, whole: str = "", real: str = "", flags: str = "", **nested: np.dtype) -> np.dtype:
    kinds = ((whole, np.int64), (real, np.float64), (flags, np.bool_))
    plain = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype([*nested.items(), *plain], align=True)


# `job_time` is the integral over time of the jobs present, and `job_time_squared` of their square.
NODE_TALLY = _record(real="arrived completed response_time job_time job_time_squared overflowed dropped")
# A node's services are timed on its working clock, which is `paused` behind the real one and stands at
# `stopped_at` during an outage. Its `leaf` is in its stage's tree of weights or, from `tree`, of standbys.
NODE = _record(
    tally=NODE_TALLY,
    service=DURATION,
    whole="present busy servers limit first_slot head tail stage outages tree leaf key",
    real="changed_at paused stopped_at weight",
    flags="eligible stopped eligible_when_down serves_when_down drops_served drops_waiting",
)
# `key` is the exclusive or of the keys of the nodes that are down, and `row` the table's row for it.
STAGE = _record(
    all_up=LOTTERY,
    all_down=LOTTERY,
    onward=LOTTERY,
    whole="row key first_row rows first_node leaves weights standbys refused",
)
CAUSE = _record(
    repair=DURATION, whole="first_covered covers failures", real="time_up first_outage", flags="active"
)


class Model(NamedTuple):
    nodes: np.ndarray
    stages: np.ndarray
    causes: np.ndarray
    trees: np.ndarray
    """Binary trees of sums: entry i of a tree is the sum of entries 2i and 2i + 1."""
    covered: np.ndarray
    """The nodes that each cause stops, one cause after another."""
    tickets: np.ndarray
    entrance: np.ndarray
    """The one lottery that picks a new job's first stage."""
    row_keys: np.ndarray
    row_lotteries: np.ndarray
    time_between_arrivals: float
    bins: Bins
    node_bins: Bins


def leaves_for(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def build_model(system: System, *, with_histograms: bool) -> Model:
    lotteries, nodes, all_causes = Lotteries(), _nodes(system), causes(system)
    stages = np.zeros(len(system.stages), STAGE)
    trees: list[np.ndarray] = []
    rows: list[tuple[int, tuple[int, int]]] = []
    first_node = 0
    for index, (stage, record) in enumerate(zip(system.stages, stages, strict=True)):
        members = nodes[first_node : first_node + len(stage.nodes)]
        weights = dict(enumerate(stage.weights.tolist(), first_node))
        accepting = {at: weights[at] for at in weights if stage.nodes[at - first_node].accepts_when_down}
        onward = dict(enumerate(system.transfers[index].tolist()))
        record["all_up"], record["all_down"] = lotteries.add(weights), lotteries.add(accepting)
        record["onward"] = lotteries.add({**onward, NOWHERE: 1 - sum(onward.values())})

        leaves = leaves_for(len(members))
        record["first_node"], record["leaves"] = first_node, leaves
        record["weights"] = sum(map(len, trees))
        record["standbys"] = record["weights"] + 2 * leaves
        is_standby = stage.weights == 0
        trees += [_sum_tree(stage.weights, leaves), _sum_tree(is_standby, leaves)]
        members["stage"], members["leaf"] = index, leaves + np.arange(len(members))
        members["tree"] = np.where(is_standby, record["standbys"], record["weights"])
        members["weight"] = np.where(is_standby, 1.0, stage.weights)
        members["eligible_when_down"] &= stage.strategy == "fixed"

        table = sorted(_table(stage, members["key"], first_node).items())
        record["first_row"], record["rows"] = len(rows), len(table)
        record["row"] = next((len(rows) + at for at, (key, _) in enumerate(table) if key == 0), NOWHERE)
        rows += [(key, lotteries.add(row)) for key, row in table]
        first_node += len(members)

    entrance = lotteries.add(dict(enumerate(system.outside_rates.tolist())))
    return Model(
        nodes,
        stages,
        _causes(all_causes),
        np.concatenate(trees),
        np.array([node for cause in all_causes for node in cause.nodes], dtype=np.int64),
        lotteries.tickets(),
        np.array([entrance], dtype=LOTTERY),
        np.array([key for key, _ in rows], dtype=np.int64),
        np.array([lottery for _, lottery in rows], dtype=LOTTERY),
        1 / float(system.outside_rates.sum()),
        *(_bins(system, all_causes) if with_histograms else (NO_BINS, NO_BINS)),
    )


def _nodes(system: System) -> np.ndarray:
    described = system.nodes
    nodes = np.zeros(len(described), NODE)
    nodes["service"] = [duration(node.service_rate, node.service_cv) for node in described]
    nodes["servers"] = [node.usable_servers for node in described]
    nodes["first_slot"] = np.cumsum(nodes["servers"]) - nodes["servers"]
    nodes["limit"] = [node.queue_limit or NO_LIMIT for node in described]
    nodes["eligible"] = True
    nodes["eligible_when_down"] = [node.accepts_when_down for node in described]
    nodes["serves_when_down"] = [node.serves_when_down for node in described]
    nodes["drops_served"] = [node.on_failure in ("lose_current", "flush") for node in described]
    nodes["drops_waiting"] = [node.on_failure in ("flush_waiting", "flush") for node in described]
    # Two configurations have the same key with probability 2**-63.
    nodes["key"] = np.random.default_rng(0).integers(1, NO_LIMIT, len(described))
    return nodes


def _causes(described: list[Cause]) -> np.ndarray:
    records = np.zeros(len(described), CAUSE)
    records["repair"] = np.array([duration(each.repair_rate, each.repair_cv) for each in described], DURATION)
    records["time_up"] = [1 / cause.failure_rate for cause in described]
    records["covers"] = [len(cause.nodes) for cause in described]
    records["first_covered"] = np.cumsum(records["covers"]) - records["covers"]
    return records


def _sum_tree(values: np.ndarray, leaves: int) -> np.ndarray:
    levels = [np.pad(values.astype(float), (0, leaves - len(values)))]
    while len(levels[0]) > 1:
        levels.insert(0, levels[0][::2] + levels[0][1::2])
    return np.concatenate([[0.0], *levels])


def _table(stage: Stage, keys: np.ndarray, first_node: int) -> dict[int, dict[int, float]]:
    """Each row's weights by node, under its configuration's key."""
    position = {node.name: index for index, node in enumerate(stage.nodes)}
    table = {}
    for row in stage.routing_table:
        down = {position[name] for name in row.down}
        weights = {position[name]: weight for name, weight in row.weights.items() if weight > 0}
        if not weights:
            up = [index for index in position.values() if index not in down]
            weights = dict.fromkeys(up or [at for at in sorted(down) if stage.nodes[at].accepts_when_down], 1)
        key = int(np.bitwise_xor.reduce(keys[list(down)]))
        table[key] = {first_node + index: weight for index, weight in weights.items()}
    return table


def _bins(system: System, all_causes: list[Cause]) -> tuple[Bins, Bins]:
    """Bins for the whole system and for each node, from far below any service to far above any outage."""
    services = [1 / node.service_rate for node in system.nodes]
    shortest = min(services) * 2.0**-20
    longest = max(services + [cause.time_to_clear for cause in all_causes]) * 2.0**32
    return (
        Bins.covering(shortest, longest, most=2**17, finest_bits=10),
        Bins.covering(shortest, longest, most=NODE_BINS_IN_ALL // len(services), finest_bits=8),
    )
