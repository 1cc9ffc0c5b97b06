"""A system laid out in arrays for the compiled loop, in its state before any job has come."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from solver.arrays import Floats
from solver.errors import TooLarge
from solver.model import dispatch, routing
from solver.model.distributions import EXPONENTIAL, Distribution, Empirical, service_distribution, with_cv
from solver.simulation.engine.compiled import layout
from solver.simulation.engine.compiled.layout import NOWHERE, UNLIMITED, LoopState
from solver.simulation.engine.histograms import NO_BINS, Bins
from solver.simulation.engine.outages import Cause, causes_and_spells
from solver.simulation.engine.rules import (
    balancers_of,
    describe_balancer,
    fixed_random,
    keeps_recent_times,
    links_of,
)
from solver.system import Node, Stage, System
from solver.system.node import MAX_SERVERS

# These keep a model within a few hundred megabytes.
MAX_SERVERS_IN_ALL = 5_000_000
MAX_LINKS = 1_000_000
MAX_LINKS_WITH_RECENT_TIMES = 100_000
NODE_BINS_IN_ALL = 2**21
# Jobs that share processors are a backlog beyond the number that gives the node this share of its speed.
_SATURATED = 0.95
# A backlog in service that cannot be longer than this comes and goes as quickly as the queue behind it.
_SHORT_BACKLOG = 200

Histograms = Literal["none", "coarse", "fine"]


@dataclass(frozen=True)
class SystemArrays:
    start: LoopState
    """Without the arrays that a run fills: `slots`, `jobs`, `tried`, `timers`, `counts` and `periods`."""
    node_count: int
    """Without the balancers' queues."""
    speeds: Floats
    """By queue: `Node.speed`, or 0 for a balancer's."""
    service_cvs: Floats
    """By queue. A balancer's has the highest in its stage."""
    bins: Bins
    node_bins: Bins


def check_size(system: System) -> None:
    """Raises `TooLarge` if the system's arrays would not fit."""
    servers = sum(node.usable_servers for node in system.nodes if not _is_unlimited(node))
    if servers > MAX_SERVERS_IN_ALL:
        raise TooLarge(
            f"The system has {servers:,} servers; a simulation's limit is {MAX_SERVERS_IN_ALL:,}.",
            field="servers",
        )
    has_rings = any(map(keeps_recent_times, system.stages))
    most = MAX_LINKS_WITH_RECENT_TIMES if has_rings else MAX_LINKS
    if (links := sum(balancers_of(stage) * len(stage.nodes) for stage in system.stages)) > most:
        raise TooLarge(
            f"The balancer_count times the nodes is {links:,}; a simulation's limit is {most:,}.",
            field="balancer_count",
        )


def saturating_jobs(node: Node) -> int:
    """The jobs present at which the node first nears its full speed. Any more are a backlog."""
    return _saturating_jobs(node.behaviour) if node.shares_processors else node.usable_servers


@lru_cache(maxsize=2048)
def _saturating_jobs(node: Node) -> int:
    counts = np.minimum(np.ceil(np.geomspace(1, 2 * node.usable_servers, 512)), node.usable_servers)
    return int(counts[np.argmax(node.throughput(counts) >= _SATURATED * node.speed)])


def _is_unlimited(node: Node) -> bool:
    """Whether every job is served at once, and too many may be to set room aside for them."""
    return node.usable_servers > MAX_SERVERS


def build_model(system: System, histograms: Histograms) -> SystemArrays:
    """With `fine` histograms each node has one too."""
    tables, described, count = _Tables(), causes_and_spells(system), len(system.nodes)
    queues = [stage.balancer_count * dispatch.rule_of(stage).holds_jobs for stage in system.stages]
    run, stages = np.zeros(1, layout.RUN), np.zeros(len(system.stages), layout.STAGE)
    _, run["entrances"] = tables.add_stages(system.outside_rates / system.outside_rates.sum())
    stages["first_onward"], stages["onward"] = np.transpose([*map(tables.add_stages, system.transfers)])
    stages["nodes"] = [len(stage.nodes) for stage in system.stages]
    stages["leaves"] = [_leaves_for(len(stage.nodes)) for stage in system.stages]
    stages["balancers"] = [balancers_of(stage) for stage in system.stages]
    stages["first_node"], stages["tree"] = _starts(stages["nodes"]), _starts(2 * stages["leaves"])
    stages["first_queue"] = count + _starts(np.array(queues))
    stages["first_link"] = _starts(stages["nodes"] * stages["balancers"])
    rings = stages["nodes"] * stages["balancers"] * [*map(keeps_recent_times, system.stages)]
    stages["first_time"] = _starts(rings)

    nodes = np.zeros(count + sum(queues), layout.NODE)
    nodes["limit"], nodes["calm_level"], nodes["head"] = UNLIMITED, UNLIMITED, NOWHERE
    nodes["stage"] = np.repeat(np.tile(np.arange(len(stages)), 2), [*stages["nodes"], *queues])
    shapes = [service_distribution(node) for node in system.nodes]
    _describe_nodes(nodes[:count], system, shapes, tables)
    _describe_speeds(nodes[:count], system, tables)
    links = []
    for stage, record in zip(system.stages, stages, strict=True):
        members = nodes[record["first_node"] :][: len(stage.nodes)]
        describe_balancer(
            record, stage, system.seconds_per_unit if dispatch.rule_of(stage).remembers_times else 1.0
        )
        _describe_detection(record, stage, members)
        _describe_routing(record, stage, members, tables)
        links.append(links_of(stage, record))
    rank_sizes = 2 * stages["leaves"] * stages["balancers"] * (stages["choice"] == layout.RANKING)
    stages["first_rank"] = _starts(rank_sizes)
    ranks = np.zeros(rank_sizes.sum(), layout.RANK)
    ranks["score"] = UNLIMITED

    bins, node_bins = _bins(system, described, histograms)
    run["bins"], run["node_bins"] = bins, node_bins
    run["free_job"] = run["pending"] = run["awake"] = NOWHERE
    # One event may fill all of a node's servers from one record, and make a few more.
    run["headroom"] = nodes["servers"][~nodes["is_unlimited"]].max(initial=0) + 8
    run["has_shortcut"] = system.is_pool and not nodes["bucket"]["rate"].any()
    cause_records = _causes(described, tables)
    has_delay = any(stage.detection_delay for stage in system.stages)
    start = LoopState(
        run=run,
        nodes=nodes,
        stages=stages,
        causes=cause_records,
        links=links[0] if len(links) == 1 else np.concatenate(links),
        recent_times=np.zeros(rings.sum() * layout.RECENT_TIMES),
        periods=np.zeros(0, layout.PERIOD),
        numbers=np.concatenate(tables.numbers),
        indices=np.array(tables.indices, dtype=np.int64),
        trees=np.zeros(2 * stages["leaves"].sum()),
        ranks=ranks,
        slots=np.zeros(0, layout.SLOT),
        completions=_calendar(count),
        switches=_calendar(len(described) + count * has_delay),
        orders=np.zeros(2 * len(described) + count + len(stages), np.int64),
        jobs=np.zeros(0, layout.JOB),
        tried=np.zeros((0, stages["retries"].max()), np.int16),
        timers=np.zeros(0, layout.SLOT),
        batch=np.zeros(1, layout.BATCHED),
        counts=np.zeros(0),
    )
    cvs = np.array([shape.cv for shape in shapes])
    highest = np.maximum.reduceat(cvs, stages["first_node"])
    speeds = np.append([node.speed for node in system.nodes], np.zeros(sum(queues)))
    return SystemArrays(
        start, count, speeds, np.append(cvs, highest[nodes["stage"][count:]]), bins, node_bins
    )


class _Tables:
    """Collects `LoopState.numbers` and `LoopState.indices`."""

    def __init__(self) -> None:
        self.numbers: list[Floats] = []
        self.indices: list[int] = []
        self._size = 0
        self._shapes: dict[Distribution, tuple[int, int]] = {EXPONENTIAL: (0, layout.EXPONENTIAL)}
        self._curves: dict[bytes, int] = {}

    def add_numbers(self, numbers: Floats) -> int:
        self.numbers.append(numbers)
        self._size += len(numbers)
        return self._size - len(numbers)

    def add_indices(self, indices: list[int]) -> int:
        self.indices += indices
        return len(self.indices) - len(indices)

    def add_stages(self, chances: Floats) -> tuple[int, int]:
        """What the chances leave goes NOWHERE. These are added first, so that the two tables keep in step."""
        targets = np.flatnonzero(chances).tolist() + [NOWHERE] * bool(chances.sum() < 1 - 1e-12)
        self.add_numbers(np.append(chances[targets[:-1]].cumsum(), 1.0))
        return self.add_indices(targets), len(targets)

    def duration(self, rate: float, shape: Distribution) -> tuple[float, int, int]:
        if shape not in self._shapes:
            if isinstance(shape, Empirical):
                self._shapes[shape] = self.add_numbers(shape.times), len(shape.times)
            else:
                self._shapes[shape] = self.add_numbers(_curve(shape)), layout.CURVE
        return 1 / rate, *self._shapes[shape]

    def slowdown_curve(self, jobs: Floats, factors: Floats) -> int:
        """Its straight pieces, of which the first and the last go on without end."""
        slopes = np.diff(factors) / np.diff(jobs)
        pieces = np.column_stack([[-np.inf, *jobs[1:-1]], factors[:-1] - slopes * jobs[:-1], slopes])
        if (key := pieces.tobytes()) not in self._curves:
            self._curves[key] = self.add_numbers(np.append(pieces, np.inf))
        return self._curves[key]


@lru_cache(maxsize=2048)
def _curve(shape: Distribution) -> Floats:
    """The time at each knot, scaled so that with straight lines between them the mean is exactly 1."""
    hazards = ((layout.FIRST_KNOT + np.arange(layout.KNOTS)) << layout.KNOT_SHIFT).view(np.float64)
    times = shape.at_hazard(hazards)
    return times / (times[0] - np.diff(times) / np.diff(hazards) @ np.diff(np.exp(-hazards)))


def _starts(sizes: np.ndarray) -> np.ndarray:
    return sizes.cumsum() - sizes


def _leaves_for(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def _calendar(owners: int) -> np.ndarray:
    calendar = np.zeros(2 * _leaves_for(owners), layout.ENTRY)
    calendar["time"] = np.inf
    return calendar


def _describe_nodes(nodes: np.ndarray, system: System, shapes: list[Distribution], tables: _Tables) -> None:
    described = system.nodes
    nodes["service"] = [*map(tables.duration, (node.service_rate for node in described), shapes)]
    nodes["is_unlimited"] = [*map(_is_unlimited, described)]
    nodes["servers"] = [node.servers if _is_unlimited(node) else node.usable_servers for node in described]
    nodes["limit"] = [node.queue_limit or UNLIMITED for node in described]
    nodes["eligible"] = True
    nodes["accepts_when_down"] = [node.accepts_when_down for node in described]
    nodes["serves_when_down"] = [node.serves_when_down for node in described]
    nodes["drops_served"] = [node.on_failure in ("lose_current", "flush") for node in described]
    nodes["drops_waiting"] = [node.on_failure in ("flush_waiting", "flush") for node in described]
    # Two configurations have the same key with probability 2**-62.
    nodes["key"] = fixed_random(len(described))


def _describe_speeds(nodes: np.ndarray, system: System, tables: _Tables) -> None:
    nodes["clock"]["slowdown"] = nodes["clock"]["spell_speed"] = 1.0
    for index, node in enumerate(system.nodes):
        if node.shares_processors or node.degraded:
            nodes["speed_varies"][index] = True
            nodes["clock"]["segment"][index] = tables.slowdown_curve(*node.curve_points)
            if node.usable_servers > (level := saturating_jobs(node)) + _SHORT_BACKLOG or _is_unlimited(node):
                nodes["calm_level"][index] = level
        if node.rate_window and node.max_rate:
            # A bucket starts empty. A full one could hide an excess of traffic for the whole run.
            nodes["bucket"]["rate"][index] = node.max_rate
            nodes["bucket"]["size"][index] = max(node.max_rate * node.rate_window, 1.0)


def _describe_detection(record: np.void, stage: Stage, members: np.ndarray) -> None:
    record["retries"] = min(stage.retries, len(stage.nodes) - 1)
    record["detection_delay"], record["timeout"] = stage.detection_delay, stage.timeout or np.inf
    members["detection_delay"] = delay = stage.detection_delay
    if delay and (checks := stage.health_checks):
        # The mean: an outage begins at any moment between two checks.
        each = checks.interval + checks.timeout * stage.accepts_when_down
        members["detection_delay"] = checks.failures * each - checks.interval / 2
        record["check_interval"] = checks.interval
    if delay and (ejection := stage.ejection):
        # The balancers share one view of a node's health here, so it takes the failures of them all.
        record["ejection"] = ejection.pause, ejection.tick, ejection.failures * stage.balancer_count


def _describe_routing(record: np.void, stage: Stage, members: np.ndarray, tables: _Tables) -> None:
    accepting = stage.accepts_when_down & (not stage.refuses_when_all_down)
    rule = dispatch.rule_of(stage)
    weights = (
        stage.weights if not rule.ignores_weights else (stage.weights > 0) / np.count_nonzero(stage.weights)
    )
    members["own_weight"] = weights
    members["eligible_when_down"] = accepting & (stage.strategy == "fixed")
    members["last_resort"] = np.where(accepting, routing.split(weights, accepting), -1.0)
    record["weighted"] = weighted = np.count_nonzero(stage.weights)
    record["standbys"], record["tier"], record["row"] = len(members) - weighted, NOWHERE, NOWHERE
    if stage.routing_table:
        down = np.array([[node.name in row.down for node in stage.nodes] for row in stage.routing_table])
        keys = np.bitwise_xor.reduce(down * members["key"], axis=1)
        order = np.argsort(keys)
        record["first_row"], record["rows"] = tables.add_indices(keys[order].tolist()), len(keys)
        record["first_row_weight"] = tables.add_numbers(rule.shares(stage, ~down[order]).ravel())


def _causes(described: list[Cause], tables: _Tables) -> np.ndarray:
    records = np.zeros(len(described), layout.CAUSE)
    if described:
        records["repair"] = [tables.duration(each.repair_rate, with_cv(each.repair_cv)) for each in described]
        records["time_up"] = [1 / cause.failure_rate for cause in described]
        records["speed"] = [cause.speed for cause in described]
        records["covers"] = [len(cause.nodes) for cause in described]
        records["first_covered"] = [tables.add_indices(list(cause.nodes)) for cause in described]
    return records


def _bins(system: System, described: list[Cause], histograms: Histograms) -> tuple[Bins, Bins]:
    """Bins for the whole system and for each node, from far below any service to far above any outage."""
    if histograms == "none":
        return NO_BINS, NO_BINS
    services = [1 / node.service_rate for node in system.nodes]
    shortest = min(services) * 2.0**-20
    longest = max(services + [cause.time_to_clear for cause in described]) * 2.0**32
    if histograms == "coarse":
        return Bins.covering(shortest, longest, most=2**14, finest_bits=7), NO_BINS
    return (
        Bins.covering(shortest, longest, most=2**17, finest_bits=10),
        Bins.covering(shortest, longest, most=NODE_BINS_IN_ALL // len(services), finest_bits=8),
    )
