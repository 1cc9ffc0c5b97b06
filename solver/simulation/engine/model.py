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
from solver.simulation.engine.compiled.layout import NOWHERE, UNLIMITED, State
from solver.simulation.engine.histograms import NO_BINS, Bins
from solver.simulation.engine.outages import Cause, causes
from solver.system import Stage, System

# These three keep a model within a few hundred megabytes.
MAX_SERVERS_IN_ALL = 5_000_000
MAX_LINKS = 1_000_000
NODE_BINS_IN_ALL = 2**21
# Smooth round robin looks at every node. In a wider stage that would be most of a job's cost, so nodes are
# ranked by when their next turn is due, which spaces each node's jobs as evenly.
MOST_NODES_SCANNED = 64
# Among more nodes than this, a ranking finds the same free server sooner than a scan.
_MOST_SCANNED_FOR_A_SERVER = 24

Histograms = Literal["none", "coarse", "fine"]


@dataclass(frozen=True)
class Model:
    start: State
    """Without the arrays that a run fills: `slots`, `jobs`, `tried`, `timers`, `counts` and `periods`."""
    node_count: int
    """Without the balancers' queues."""
    service_cvs: Floats
    """By queue. A balancer's has the highest in its stage."""
    bins: Bins
    node_bins: Bins


def check_size(system: System) -> None:
    """Raises `TooLarge` if the system's arrays would not fit."""
    if (servers := sum(node.usable_servers for node in system.nodes)) > MAX_SERVERS_IN_ALL:
        raise TooLarge(
            f"The system has {servers:,} servers; a simulation's limit is {MAX_SERVERS_IN_ALL:,}.",
            field="servers",
        )
    if (links := sum(balancers_of(stage) * len(stage.nodes) for stage in system.stages)) > MAX_LINKS:
        raise TooLarge(
            f"The balancer_count times the nodes is {links:,}; a simulation's limit is {MAX_LINKS:,}.",
            field="balancer_count",
        )


def balancers_of(stage: Stage) -> int:
    """Independent random draws are the same however many balancers make them."""
    return 1 if stage.dispatch == "random" else stage.balancer_count


def ranks_in_place_of_scanning(stage: Stage) -> bool:
    """Whether smooth round robin is approximated."""
    is_smooth = isinstance(dispatch.rule_of(stage), dispatch.RoundRobin | dispatch.LeastConnections)
    return is_smooth and len(stage.nodes) > MOST_NODES_SCANNED


def build_model(system: System, histograms: Histograms) -> Model:
    """With `fine` histograms each node has one too."""
    tables, described, count = _Tables(), causes(system), len(system.nodes)
    queues = [stage.balancer_count * (stage.dispatch == "first_free") for stage in system.stages]
    run, stages = np.zeros(1, layout.RUN), np.zeros(len(system.stages), layout.STAGE)
    _, run["entrances"] = tables.add_stages(system.outside_rates / system.outside_rates.sum())
    stages["first_onward"], stages["onward"] = np.transpose([*map(tables.add_stages, system.transfers)])
    stages["nodes"] = [len(stage.nodes) for stage in system.stages]
    stages["leaves"] = [_leaves_for(len(stage.nodes)) for stage in system.stages]
    stages["balancers"] = [balancers_of(stage) for stage in system.stages]
    stages["first_node"], stages["tree"] = _starts(stages["nodes"]), _starts(2 * stages["leaves"])
    stages["first_queue"] = count + _starts(np.array(queues))
    stages["first_link"] = _starts(stages["nodes"] * stages["balancers"])

    nodes = np.zeros(count + sum(queues), layout.NODE)
    nodes["limit"], nodes["head"] = UNLIMITED, NOWHERE
    nodes["stage"] = np.repeat(np.tile(np.arange(len(stages)), 2), [*stages["nodes"], *queues])
    shapes = [service_distribution(node) for node in system.nodes]
    _describe_nodes(nodes[:count], system, shapes, tables)
    links = []
    for stage, record in zip(system.stages, stages, strict=True):
        members = nodes[record["first_node"] :][: len(stage.nodes)]
        _describe_balancer(record, stage)
        _describe_detection(record, stage, members)
        _describe_routing(record, stage, members, tables)
        links.append(_links(stage))
    rank_sizes = 2 * stages["leaves"] * stages["balancers"] * (stages["choice"] == layout.RANKING)
    stages["first_rank"] = _starts(rank_sizes)
    ranks = np.zeros(rank_sizes.sum(), layout.RANK)
    ranks["score"] = UNLIMITED

    bins, node_bins = _bins(system, described, histograms)
    run["bins"], run["node_bins"] = bins, node_bins
    run["free_job"] = run["pending"] = run["awake"] = NOWHERE
    # One event may fill all of a node's servers from one record, and make a few more.
    run["headroom"] = nodes["servers"].max() + 8
    run["has_shortcut"] = system.is_pool
    cause_records = _causes(described, tables)
    has_delay = any(stage.detection_delay for stage in system.stages)
    start = State(
        run=run,
        nodes=nodes,
        stages=stages,
        causes=cause_records,
        links=links[0] if len(links) == 1 else np.concatenate(links),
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
    return Model(start, count, np.append(cvs, highest[nodes["stage"][count:]]), bins, node_bins)


class _Tables:
    """Collects `State.numbers` and `State.indices`."""

    def __init__(self) -> None:
        self.numbers: list[Floats] = []
        self.indices: list[int] = []
        self._size = 0
        self._shapes: dict[Distribution, tuple[int, int]] = {EXPONENTIAL: (0, layout.EXPONENTIAL)}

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


@lru_cache(maxsize=8)
def _fixed_random(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, UNLIMITED, count)


def _describe_nodes(nodes: np.ndarray, system: System, shapes: list[Distribution], tables: _Tables) -> None:
    described = system.nodes
    nodes["service"] = [*map(tables.duration, (node.service_rate for node in described), shapes)]
    nodes["servers"] = [node.usable_servers for node in described]
    nodes["first_slot"] = _starts(nodes["servers"])
    nodes["limit"] = [node.queue_limit or UNLIMITED for node in described]
    nodes["eligible"] = True
    nodes["accepts_when_down"] = [node.accepts_when_down for node in described]
    nodes["serves_when_down"] = [node.serves_when_down for node in described]
    nodes["drops_served"] = [node.on_failure in ("lose_current", "flush") for node in described]
    nodes["drops_waiting"] = [node.on_failure in ("flush_waiting", "flush") for node in described]
    # Two configurations have the same key with probability 2**-62.
    nodes["key"] = _fixed_random(len(described))


def _describe_balancer(record: np.void, stage: Stage) -> None:
    rule = dispatch.rule_of(stage)
    smooth = layout.RANKING if ranks_in_place_of_scanning(stage) else layout.SCAN
    first_free = layout.RANKING if len(stage.nodes) > _MOST_SCANNED_FOR_A_SERVER else layout.SCAN
    record["choice"], record["score"] = {
        dispatch.Random: (layout.ONE_DRAW, layout.NO_SCORE),
        dispatch.RoundRobin: (smooth, layout.NO_SCORE),
        dispatch.EnvoyRoundRobin: (layout.RANKING, layout.NO_SCORE),
        dispatch.LeastConnections: (smooth, layout.JOBS_PER_WEIGHT),
        dispatch.HaproxyLeastConnections: (layout.RANKING, layout.IDLE_FIRST),
        dispatch.TwoChoices: (layout.TWO_DRAWS, layout.JOBS_PER_WEIGHT),
        dispatch.LeastRequest: (layout.RANKING, layout.NO_SCORE),
        dispatch.FirstFree: (first_free, layout.FREE_SERVER),
        dispatch.HaproxyFirstFree: (first_free, layout.FREE_SERVER),
    }[type(rule)]
    record["distinct"] = rule == dispatch.TwoChoices(distinct=True)
    record["is_least_request"] = isinstance(rule, dispatch.LeastRequest)
    record["goes_back"] = isinstance(rule, dispatch.HaproxyFirstFree)
    record["keeps_order"] = isinstance(rule, dispatch.EnvoyRoundRobin)
    record["counts_jobs"] = rule.counts_jobs
    record["retries"] = min(stage.retries, len(stage.nodes) - 1)
    record["detection_delay"], record["timeout"] = stage.detection_delay, stage.timeout or np.inf


def _describe_detection(record: np.void, stage: Stage, members: np.ndarray) -> None:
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
    members["own_weight"] = stage.weights
    members["eligible_when_down"] = accepting & (stage.strategy == "fixed")
    members["last_resort"] = np.where(accepting, routing.split(stage.weights, accepting), -1.0)
    record["weighted"] = weighted = np.count_nonzero(stage.weights)
    record["standbys"], record["tier"], record["row"] = len(members) - weighted, NOWHERE, NOWHERE
    if stage.routing_table:
        down = np.array([[node.name in row.down for node in stage.nodes] for row in stage.routing_table])
        keys = np.bitwise_xor.reduce(down * members["key"], axis=1)
        order = np.argsort(keys)
        record["first_row"], record["rows"] = tables.add_indices(keys[order].tolist()), len(keys)
        record["first_row_weight"] = tables.add_numbers(routing.shares(stage, ~down[order]).ravel())


def _links(stage: Stage) -> np.ndarray:
    links = np.zeros((balancers_of(stage), len(stage.nodes)), layout.LINK)
    if stage.dispatch == "first_free":
        links["servers"], links["credit"] = dispatch.divided_servers(stage), np.arange(len(stage.nodes))
    elif len(links) > 1:
        # Independent balancers are at different points of their rounds.
        phases = _fixed_random(links.size).reshape(links.shape) / UNLIMITED
        links["credit"] = -phases * np.minimum(len(stage.nodes) * stage.weights, 1)
    return links.ravel()


def _causes(described: list[Cause], tables: _Tables) -> np.ndarray:
    records = np.zeros(len(described), layout.CAUSE)
    if described:
        records["repair"] = [tables.duration(each.repair_rate, with_cv(each.repair_cv)) for each in described]
        records["time_up"] = [1 / cause.failure_rate for cause in described]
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
