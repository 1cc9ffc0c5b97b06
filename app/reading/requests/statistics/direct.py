"""A node's servers, curve and service times, from a log whose clock is fine beside its response times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.reading.requests.answer import Basis
from app.reading.requests.statistics.curves import Curve
from app.reading.requests.statistics.likelihood import OUTLIERS, Occupancy
from app.reading.requests.statistics.search import CurveFit, Search
from app.reading.requests.statistics.servers import Counts, count_slots, is_plain_queue
from app.reading.requests.statistics.service import BOLDEST, MEASURED, NEVER_FULL, Service, basis_of
from app.reading.requests.statistics.visits import Visits, busiest_of, joined
from solver.arrays import Floats
from solver.system import Node

# Requests that take less than this share of the mean hold too little work to matter to a queue.
_QUICK = 0.05

_BYPASSED = (
    "The quickest requests never wait, as health checks and static files may not. Every request waits its "
    "turn in this system, so predicted means are a little long"
)
_ROUGH = (
    "So little waiting was seen that the capacity may be out by more than a tenth, either way; see "
    "capacity_range"
)
_UNSETTLED = (
    "Requests slow each other down, but the log never shows where the throughput levels off. The capacity is "
    "a guess, the least that fits the log. It may be higher, and predictions for more traffic are then too "
    "slow. Log a busier period, or give servers"
)
_LIMIT_UNSEEN = (
    "The log never shows all the given servers busy. If requests slow each other down before then, the "
    "capacity is lower, and predictions for more traffic are too quick; see capacity_range"
)


def measure_service(
    nodes: Sequence[Visits], blur: float, sample_size: int, servers: int | None = None
) -> Service:
    """The service of nodes that are alike.

    Args:
        nodes: All the tries of each, some of them served.
        blur: The standard error of a time.
        sample_size: How many tries to fit the servers and the curve to.
        servers: Their number, if it is known.
    """
    service = _measured(nodes, blur, sample_size, servers)
    if service.model == "slots":
        return service
    threshold = _QUICK * float(np.mean([each.time[each.served].mean() for each in nodes]))
    rest = [each[~each.served | (each.time >= threshold)] for each in nodes]
    quick = np.concatenate([each.time[each.served & (each.time < threshold)] for each in nodes])
    if len(quick) and all(each.served.any() for each in rest) and _is_full_queue(rest, blur, servers):
        queue = _measured(rest, blur, sample_size, servers)
        if queue.model == "slots" and queue.remark is None:
            times = np.append(queue.times, quick)
            return replace(queue, times=times, servers_basis="inferred", remark=_BYPASSED)
    return service


def service_times(nodes: Sequence[Visits], node: Node) -> Floats:
    """Those of the successes, each as if it had been alone at such a node."""
    times = [
        Occupancy([each]).work(node) if node.shares_processors else each.time - each.waits(node.servers)
        for each in nodes
    ]
    return np.maximum(np.concatenate(times), 0)[np.concatenate([each.served for each in nodes])]


def _is_full_queue(nodes: Sequence[Visits], blur: float, servers: int | None) -> bool:
    sample = joined(busiest_of(nodes, 10_000))
    slots = count_slots(sample, blur, servers)
    return bool(servers or slots.shows_waiting) and is_plain_queue(sample, slots.chosen)


def _measured(nodes: Sequence[Visits], blur: float, sample_size: int, servers: int | None) -> Service:
    nodes, runs, slots = _likelier_reading(nodes, blur, sample_size, servers)
    search = Search(Occupancy(runs), blur, slots, servers)
    fitting, best = search.fitting(), search.best
    slowest, quickest = (extreme(fitting, key=lambda trial: trial.node.speed) for extreme in (min, max))
    is_bounded = not any(
        each.node.slowdown_at(search.peak) < 1.05 and (each.curve.servers or search.peak) >= search.peak
        for each in fitting
    )
    spread = quickest.node.speed / slowest.node.speed if is_bounded else np.inf
    basis = basis_of(spread)
    remark = {"inferred": _ROUGH, "guess": _UNSETTLED}.get(basis)
    servers_basis: Basis = basis
    if best is not search.slots:
        written = _cautious(best, fitting, slowest.node.speed * (1.01 if basis == "guess" else BOLDEST))
        if not servers:
            servers_basis = "guess" if written.curve.servers in (None, search.peak) else "inferred"
    elif servers:
        written, basis = best, "given"
        remark = _LIMIT_UNSEEN if best.node.speed > MEASURED * slowest.node.speed else None
        quickest, is_bounded = best, True
    elif slots.shows_waiting:
        written, remark = best, remark and _ROUGH
        basis = servers_basis = "inferred" if remark else "measured"
    else:
        written, remark = _fewest_slots(best, slowest), NEVER_FULL
        basis = servers_basis = "guess"
        slowest, is_bounded = min(slowest, written, key=lambda trial: trial.node.speed), False
    unit = 1 / written.node.service_rate
    return Service(
        node=written.curve.node(),
        times=service_times(nodes, (best if best is search.slots else written).node),
        servers_basis=servers_basis,
        capacity_basis=basis,
        slowest=slowest.node.slowed(unit),
        quickest=quickest.node.slowed(unit) if is_bounded else None,
        model=written.curve.model,
        remark=remark,
    )


def _likelier_reading(
    nodes: Sequence[Visits], blur: float, sample_size: int, servers: int | None
) -> tuple[Sequence[Visits], Sequence[Visits], Counts]:
    """The tries that held a server, a sample of them, and its slots.

    A failed try may have held one, as an error does, or not, as a connection that timed out.
    """
    runs: Sequence[Visits] = busiest_of(nodes, sample_size)
    if any(run.served.sum() < 2 for run in runs):
        runs = nodes
    sample = joined(runs)
    slots = count_slots(sample, blur, servers)
    if sum(each.time[~each.served].sum() - OUTLIERS * each.time.sum() for each in nodes) > 0:
        without = count_slots(sample[sample.served], blur, servers)
        if without.highest > slots.highest and is_plain_queue(sample[sample.served], without.chosen):
            return [each[each.served] for each in nodes], [run[run.served] for run in runs], without
    return nodes, runs, slots


def _cautious(best: CurveFit, fitting: list[CurveFit], most: float) -> CurveFit:
    """The best description whose capacity is no more than `most`."""
    if best.node.speed <= most:
        return best
    return max((each for each in fitting if each.node.speed <= most), key=lambda trial: trial.score)


def _fewest_slots(slots: CurveFit, slowest: CurveFit) -> CurveFit:
    """For a node that was never full: it may share processors, which leaves fewer signs than waiting does."""
    count = max(round(slowest.node.speed / slots.node.service_rate), 1)
    curve = Curve("slots", servers=min(count, slots.node.servers))
    return CurveFit(curve, curve.node(slots.node.service_rate), slots.likelihood)
