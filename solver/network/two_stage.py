"""The thesis's sections 6.3 and 7.3: a stage's arrivals are modulated by the stages just before it.

A stage sends jobs on at its mean throughput given which of its nodes are down or, if it is wide, given
only how many are. With feedback the stages are solved in turn until nothing changes.

With Q the generator of those configurations and t(c) the throughput in configuration c, the next stage's
arrivals are a Markov-modulated Poisson process with generator Q and rates P t(c), P being the chance
of going there.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.network import traffic
from solver.network.solution import JOBS, NetworkSolution, node_figures, stage_starts
from solver.node.environment import Environment
from solver.node.general import estimated_seconds
from solver.node.general_phases import cross
from solver.node.general_rules import queue_chain
from solver.node.solving import is_plain, solve_node
from solver.pool.approximations.lumped import Lumped
from solver.pool.groups import Groups
from solver.progress import OnProgress, Progress
from solver.qbd.stationary import Stationary
from solver.report import Iteration
from solver.system import Stage, System

# Up to this many failing nodes, `Lumped` with `expand` tells every configuration apart.
_NARROW = 4
# Guards on the work, not tuned: they only decide when to give up.
_MOST_ROUNDS = 50
_MOST_SECONDS_A_ROUND = 30.0
# Configurations rarer than this are left out of a stream, as rounding would swamp their rates.
_RAREST = 1e-12

# Which nodes are down, or how many.
_State = frozenset[int] | int


def _kron(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.kron(left, right), dtype=float)


@dataclass(frozen=True)
class _Stream:
    """A Markov-modulated Poisson stream in the modes of its chain, as in `Environment`."""

    decays: Floats
    rates: Floats

    def merged(self, other: "_Stream", share: float) -> "_Stream":
        """With a share of another, independent one."""
        own, added = np.eye(len(self.decays)), np.eye(len(other.decays))
        rates = _kron(self.rates, added) + share * _kron(own, other.rates)
        return _Stream(np.add.outer(self.decays, other.decays).ravel(), rates)

    def routed(self, shares: Environment) -> Environment:
        support = shares.down_support
        return Environment(
            np.add.outer(self.decays, shares.generator).ravel(),
            _kron(self.rates, shares.arrivals_up),
            _kron(self.rates, shares.arrivals_down),
            None if support is None else _kron(np.eye(len(self.decays)), support),
        )


def _poisson(rate: float) -> _Stream:
    return _Stream(np.zeros(1), np.full((1, 1), rate))


class _StageModel:
    def __init__(self, stage: Stage) -> None:
        self._failing = frozenset(index for index, node in enumerate(stage.nodes) if node.fails)
        self.is_narrow = len(self._failing) <= _NARROW
        self._groups = Groups(stage, np.arange(len(stage.nodes))) if self.is_narrow else Groups.of(stage)
        method = Lumped(self._groups, expand=self.is_narrow)
        self._chains, shares = method.chains, method.at(self._groups.weights)
        self._shares = [shares.environment(group) for group in range(len(self._groups))]
        self._states = [self._others(group) for group in range(len(self._groups))]
        self._probabilities: dict[_State, float] = defaultdict(float)
        flows: dict[tuple[_State, _State], float] = defaultdict(float)
        for group, node in enumerate(self._groups.nodes):
            for state, chance in self._states[group]:
                failed = state + 1 if isinstance(state, int) else state | {group}
                flows[state, failed] += (
                    self._groups.counts[group] * chance * node.availability * node.failure_rate
                )
                if group == 0:
                    self._probabilities[state] += chance * node.availability
                    self._probabilities[failed] += chance * node.unavailability
        self._kept = [state for state, chance in self._probabilities.items() if chance > _RAREST]
        between = np.array(
            [[flows[one, other] + flows[other, one] for other in self._kept] for one in self._kept]
        )
        root = np.sqrt([self._probabilities[state] for state in self._kept])
        decays, modes = np.linalg.eigh((between - np.diag(between.sum(axis=1))) / np.outer(root, root))
        self._decays = np.append(0.0, -np.abs(decays[::-1][1:]))
        self._modes = np.linalg.qr(np.column_stack([root, modes[:, ::-1][:, 1:]]))[0]

    def _others(self, group: int) -> list[tuple[_State, float]]:
        """The states of the group's chain, each with its probability."""
        states: list[tuple[_State, float]] = []
        for layer in self._chains[group].layers:
            down: list[_State] = [layer.down]
            if layer.up is not None:
                down = [frozenset(np.flatnonzero(~up).tolist()) for up in layer.up]
            elif self.is_narrow:
                down = [self._failing - {group} if layer.down else frozenset()]
            states += zip(down, layer.probabilities.tolist(), strict=True)
        return states

    @property
    def stream_size(self) -> int:
        return len(self._kept)

    def seconds(self, stream_size: int) -> float:
        return sum(
            estimated_seconds(node, stream_size * shares.size, stream_size * len(shares.arrivals_down))
            for node, shares in zip(self._groups.nodes, self._shares, strict=True)
        )

    def figures(self, arrivals: _Stream) -> Floats:
        pairs = zip(self._groups.nodes, self._shares, strict=True)
        return node_figures(
            self._groups, [solve_node(node, arrivals.routed(shares)) for node, shares in pairs]
        )

    def output(self, arrivals: _Stream, throughput: float) -> _Stream:
        completions: dict[_State, float] = defaultdict(float)
        for group, (node, shares) in enumerate(zip(self._groups.nodes, self._shares, strict=True)):
            environment = arrivals.routed(shares)
            levels = Stationary(queue_chain(node, cross(node, environment)))
            # The first phases have the node up and average over the stream.
            busy = self._chains[group].basis @ levels.at_least(2)[1, : shares.size]
            scale = self._groups.counts[group] * node.service_rate
            for (state, chance), amount in zip(self._states[group], busy, strict=True):
                completions[state] += max(scale * amount * np.sqrt(chance), 0.0)
        given = np.array([completions[state] / self._probabilities[state] for state in self._kept])
        rates = self._modes.T @ (given[:, None] * self._modes)
        return _Stream(self._decays, rates * throughput / rates[0, 0])


def check_supported(system: System) -> None:
    for stage in system.stages:
        unusual = [node.name for node in stage.nodes if not is_plain(node)]
        if unusual or stage.strategy == "table":
            what = "a routing table"
            if unusual:
                what = f"the servers, queue_limit, on_failure or repair_cv of node {unusual[0]!r}"
            raise Unsupported(
                f"{stage.label}: the method two_stage cannot model {what}. Use backlog or auto.",
                field="method",
            )


def solve_two_stage(isolated: NetworkSolution, tolerance: float, progress: OnProgress) -> NetworkSolution:
    """Starts from Poisson streams at the rates of the traffic equations. The system must be supported."""
    system, starts, transfers = isolated.system, stage_starts(isolated.system), isolated.system.transfers
    models = [_StageModel(stage) for stage in system.stages]
    feeding = [np.flatnonzero(column).tolist() for column in transfers.T]
    sizes = [math.prod(models[source].stream_size for source in sources) for sources in feeding]
    seconds = sum(model.seconds(min(size, 10**6)) for model, size in zip(models, sizes, strict=True))
    if seconds > _MOST_SECONDS_A_ROUND:
        raise Unsupported(
            "These stages have too many configurations for the method two_stage. Use backlog or auto.",
            field="method",
        )
    throughputs = isolated.rates * isolated.survival
    outputs, figures = [_poisson(rate) for rate in throughputs], isolated.figures.copy()
    disturbed, loops = traffic.disturbed_stages(system), traffic.has_feedback(system)
    rounds, change = 0, np.inf
    # The first round carries nothing round the loops, so it cannot be the last.
    while (change > tolerance or (loops and rounds == 1)) and rounds < _MOST_ROUNDS:
        before = figures[:, JOBS].copy()
        # Loops take an unknown number of rounds, so the total allows for one more.
        total = (rounds + 1 + loops) * len(models)
        for done, index in enumerate(traffic.flow_order(system), rounds * len(models)):
            progress(Progress("Passing on streams", done, total))
            arrivals = _poisson(system.outside_rates[index])
            for source in feeding[index]:
                arrivals = arrivals.merged(outputs[source], transfers[source, index])
            if disturbed[index]:
                figures[starts[index] : starts[index + 1]] = models[index].figures(arrivals)
            if transfers[index].any():
                outputs[index] = models[index].output(arrivals, throughputs[index])
        rounds += 1
        change = np.abs(figures[:, JOBS] - before).sum() / before.sum() if loops else 0.0
    warnings = isolated.warnings
    if not all(model.is_narrow for model in models):
        warnings += (f"Stages with more than {_NARROW} nodes that fail are lumped by how many are down.",)
    iteration = Iteration(converged=bool(change <= tolerance), rounds=rounds, change=float(change))
    return replace(isolated, figures=figures, method="two_stage", iteration=iteration, warnings=warnings)
