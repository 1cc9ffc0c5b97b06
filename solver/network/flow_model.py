"""A network as the arrays that the compiled flow equations read."""

import math
from typing import NamedTuple, get_args

import numpy as np
import scipy

from solver.arrays import Floats, Indices
from solver.network.solution import stage_starts
from solver.network.traffic import flow_order, repeat_visits
from solver.system import OnFailure, System

KEEP, LOSE_CURRENT, FLUSH, FLUSH_WAITING = range(len(get_args(OnFailure)))
MEAN, BUSY, BLOCKED = range(3)
# Flows round a loop are solved to this share of the flow that enters it.
_LOOP_ACCURACY = 1e-3
_ENDLESS_ROOM = 1e15


class FlowModel(NamedTuple):
    order: Indices
    starts: Indices
    outside: Floats
    link_starts: Indices
    """Where each stage's incoming links begin."""
    link_sources: Indices
    link_chances: Floats
    slack: Floats
    """The change in a stage's outflow that calls for another sweep; infinite unless it flows backwards."""
    softening: Floats
    """A factor on each stage's stiffness: a queue settles more slowly if most of what it serves returns."""
    stage_of: Indices
    service_rates: Floats
    servers: Floats
    limits: Floats
    effects: Indices
    curves: Floats
    curve_starts: Indices
    curve_ends: Indices
    """Each node's rows of `curves`. One server with no limit has none, because it has a formula."""


def flow_model(system: System, rates: Floats) -> FlowModel:
    """`rates` are roughly the stages' arrival rates."""
    nodes, starts, order = system.nodes, np.array(stage_starts(system)), np.array(flow_order(system))
    targets, sources = np.nonzero(system.transfers.T)
    position = np.argsort(order)
    backwards = sources[position[targets] <= position[sources]]
    slack = np.full(len(order), math.inf)
    leaving = 1 - system.transfers[backwards, backwards]
    slack[backwards] = _LOOP_ACCURACY * np.minimum(rates[backwards] * leaving, system.outside_rates.sum())

    shapes = [(node.usable_servers, node.queue_limit) for node in nodes]
    curves = {shape: stationary_curve(*shape) for shape in dict.fromkeys(shapes) if shape != (1, None)}
    edges = np.cumsum([0, *map(len, curves.values())]).tolist()
    rows = {shape: (edges[index], edges[index + 1]) for index, shape in enumerate(curves)}
    curve_starts, curve_ends = np.array([rows.get(shape, (0, 0)) for shape in shapes]).T.copy()
    return FlowModel(
        order=order,
        starts=starts,
        outside=system.outside_rates,
        link_starts=np.searchsorted(targets, np.arange(len(starts))),
        link_sources=sources.copy(),
        link_chances=system.transfers[sources, targets],
        slack=slack,
        softening=np.minimum(4 / repeat_visits(system), 1.0),
        stage_of=np.repeat(np.arange(len(order)), np.diff(starts)),
        service_rates=np.array([node.service_rate for node in nodes]),
        servers=np.array([float(node.usable_servers) for node in nodes]),
        limits=np.array([float(node.queue_limit or math.inf) for node in nodes]),
        effects=np.array([get_args(OnFailure).index(node.on_failure) for node in nodes]),
        curves=np.vstack([np.zeros((0, 3)), *curves.values()]),
        curve_starts=curve_starts,
        curve_ends=curve_ends,
    )


def disconnected(model: FlowModel, rates: Floats) -> FlowModel:
    """The same stages, each fed from outside alone."""
    links, slack = np.zeros_like(model.link_starts), np.full_like(model.slack, math.inf)
    return model._replace(outside=rates, link_starts=links, slack=slack, softening=np.ones_like(slack))


def stationary_curve(servers: int, limit: int | None) -> Floats:
    """Rows of an M/M/c/K queue's mean jobs, busy servers and blocking probability, from empty to full.

    With t the logarithm of the load, the m places in line have the weights exp(t), ..., exp(m t).
    """
    m = _ENDLESS_ROOM if limit is None else limit - servers
    least = 0.05 / (m + servers)
    t = np.geomspace(least, 12, int(10 * math.log(12 / least)))
    t = -t[::-1] if limit is None else np.concatenate([-t[::-1], t])
    jobs, size = np.arange(servers + 1), np.abs(t)
    logs = np.outer(t + math.log(servers), jobs) - scipy.special.gammaln(jobs + 1)
    if m:
        # The line is geometric, falling away from its first place or from its last.
        spread = np.expm1(-m * size) / np.expm1(-size)
        depth = m * np.exp(-m * size) / np.expm1(-m * size) - 1 / np.expm1(-size)
        chances = scipy.special.softmax(
            np.column_stack([logs, logs[:, -1] + np.maximum(t, m * t) + np.log(spread)]), axis=1
        )
        busy = chances @ np.append(jobs, servers)
        mean = busy + chances[:, -1] * np.where(t < 0, depth, m + 1 - depth)
        blocked = chances[:, -1] * np.exp((m - 1) * np.minimum(t, 0)) / spread
    else:
        chances = scipy.special.softmax(logs, axis=1)
        mean = busy = chances @ jobs
        blocked = chances[:, -1]
    if limit is None:
        return np.vstack([np.zeros(3), np.column_stack([mean, busy, 0 * t]), [1e100, servers, 0]])
    return np.vstack([np.zeros(3), np.column_stack([mean, busy, blocked]), [limit, servers, 1]])
