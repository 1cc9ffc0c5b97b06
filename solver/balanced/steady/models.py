"""Which model stands for each rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from solver.arrays import Floats
from solver.balanced.steady.hunting import by_hunting
from solver.balanced.steady.levelled import by_levels
from solver.balanced.steady.mean_field import by_comparison, by_spaced_turns
from solver.balanced.steady.scores import Scoring, with_weights
from solver.balanced.steady.split import at_random, in_turn
from solver.balanced.steady.state import Situation, Steady
from solver.balanced.steady.waiting import erlang_c
from solver.model import dispatch

# With this many jobs at each node from each balancer, the scores keep close to a common level.
_SEVERAL_JOBS = 3.0
_TIME_ROUNDS = 3
# The relative error of an average with a gain of 0.05, over the cv of the times.
_WANDER = 0.16


@dataclass(frozen=True)
class Model:
    solve: Callable[[Situation], Steady]
    approximation: str
    pull: Callable[[float], float]
    """How many times its usual odds of being chosen a node has if it seems idle while the others hold so
    many of the balancer's jobs each. A node that refuses every job seems so."""
    mix_doubt: float
    """How far the nodes' shares may be out, with one job at each node from each balancer."""


def _lowest(situation: Situation, scoring: Scoring) -> Steady:
    groups = situation.groups
    jobs = situation.rate / groups.speed * (groups.counts @ groups.processors)
    if jobs < _SEVERAL_JOBS * groups.counts.sum() * situation.balancers:
        return by_comparison(situation, scoring)
    return by_levels(situation, scoring)


def _quickest(situation: Situation, remembered: Callable[[Floats], Floats], noise: float) -> Steady:
    """Least connections with the weights w / T, at a fixed point in the response times T."""
    groups, scoring = situation.groups, Scoring(offset=1.0, noise=noise)
    times = 1 / groups.rates
    for _ in range(_TIME_ROUNDS):
        steady = _lowest(with_weights(situation, groups.weights / remembered(times)), scoring)
        found = np.maximum((steady.in_service + steady.waiting) / steady.throughputs, 1 / groups.rates)
        if groups.counts @ (steady.throughputs * np.abs(found / times - 1)) < 0.01 * situation.rate:
            break
        # A node's time is at most in proportion to its weight, so the geometric mean cannot overshoot.
        times = np.sqrt(times * found)
    # The averages wander, and the nodes whose times seem short are then sent enough to make jobs wait.
    loads = steady.throughputs / groups.speeds * (1 + _WANDER * np.sqrt(noise * groups.variances))
    waits = erlang_c(groups.processors, loads) * noise * groups.variances / groups.processors**0.25
    return replace(steady, doubts=steady.doubts + _WANDER * waits * (steady.in_service + steady.waiting))


def _drawn(rule: dispatch.TwoChoices, second: float) -> Model:
    scoring = Scoring(draws=rule.draws, distinct=rule.distinct)
    return Model(
        partial(by_comparison, scoring=scoring),
        "The nodes' queues are taken as independent of each other.",
        lambda jobs: 1 + (rule.draws - 1) * -np.expm1(-2 * jobs),
        0.03,
    )


def _takes_all(jobs: float) -> float:
    return float(np.exp(min(2 * jobs, 30.0)))


def _least(scoring: Scoring) -> Model:
    return Model(
        partial(_lowest, scoring=scoring),
        "The balancer is taken to keep the nodes' scores near a common level.",
        _takes_all,
        0.1,
    )


def _least_time(remembered: Callable[[Floats], Floats], noise: float) -> Model:
    return Model(
        partial(_quickest, remembered=remembered, noise=noise),
        "The balancer is taken to remember each node's mean response time, and to keep the scores level.",
        _takes_all,
        0.3,
    )


def _nginx_least_time(rule: dispatch.Rule, second: float) -> Model:
    """Rounding up to the next 20 ms adds about 10 ms to an average that wanders."""
    return _least_time(lambda times: np.clip(times + 0.01 * second, 0.02 * second, 5 * second), 1.0)


_RANDOM = Model(at_random, "Each node is taken as a queue with Poisson arrivals.", lambda jobs: 1.0, 0.0)
_TURNS = Model(in_turn, "Round robin is taken as a smoothed stream of jobs to each node.", _RANDOM.pull, 0.0)
_SPACED = Model(
    by_spaced_turns, "The nodes' queues are taken as independent of each other.", lambda jobs: 1 + jobs, 0.05
)
_HUNTING = Model(
    by_hunting, "The jobs that pass each node are estimated by Erlang's loss formula.", _takes_all, 0.15
)
# A rule that is missing here is refused. Each entry takes the rule, and one second in the system's unit.
MODELS: dict[type[dispatch.Rule], Callable[[Any, float], Model]] = {
    dispatch.Random: lambda *_: _RANDOM,
    dispatch.RoundRobin: lambda *_: _TURNS,
    dispatch.EnvoyRoundRobin: lambda *_: _TURNS,
    dispatch.TraefikRoundRobin: lambda *_: _TURNS,
    dispatch.LeastConnections: lambda *_: _least(Scoring()),
    dispatch.HaproxyLeastConnections: lambda *_: _least(Scoring(offset=1.0, idle_first=True)),
    dispatch.NginxLeastTime: _nginx_least_time,
    dispatch.TraefikLeastTime: lambda *_: _least_time(lambda times: times, 0.4),
    dispatch.TwoChoices: _drawn,
    dispatch.TraefikTwoChoices: _drawn,
    dispatch.LeastRequest: lambda *_: _SPACED,
    dispatch.FirstFree: lambda *_: _HUNTING,
    dispatch.HaproxyFirstFree: lambda *_: _HUNTING,
}


def solve(model: Model, situation: Situation) -> Steady:
    """With `refused` filled in. Refused jobs that are retried add to the arrivals."""
    groups = situation.groups
    nodes = float(groups.counts.sum())
    solver = at_random if nodes < 1.5 and model is not _HUNTING else model.solve
    retries, rate = min(situation.retries, round(nodes) - 1), situation.rate
    for _ in range(6):
        steady = solver(replace(situation, rate=rate) if rate > situation.rate else situation)
        if steady.refused is not None:
            return steady
        refusals = steady.overflows * situation.refuses
        first = float(groups.counts @ refusals / rate)
        if not (retries > 0 and first > 1e-12):
            return replace(steady, refused=first)
        # A retry goes to any node but the one that refused.
        elsewhere = (first * rate - refusals) / np.maximum(rate - steady.throughputs - refusals, 1e-9 * rate)
        again = min(max(float(groups.counts @ (refusals * elsewhere)) / (first * rate), 0.0), 1.0)
        refused = max(
            first * again**retries, 1 - groups.speed / situation.rate if situation.refuses.all() else 0
        )
        wanted = min(situation.rate * (1 - refused) / (1 - first), situation.rate * (1 + retries))
        if abs(wanted / rate - 1) < 1e-3:
            break
        rate = wanted
    return replace(steady, refused=refused)
