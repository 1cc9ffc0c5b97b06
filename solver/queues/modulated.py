"""One server whose rates follow a Markov chain, and whose transitions may drop jobs.

With p_j the row vector of probabilities of j jobs and each state, the repeating levels balance as

    p_j (A + S + T - K) = p_(j-1) A + p_(j+1) (S + L)

A, S and T are diagonal: each state's arrival rate, service rate and total rate of transitions. K holds the
transitions that keep every job, and L those that lose the current one. A flush jumps to level 0, or to
level 1 if it spares the job in service (Thomas 1997, chapters 2 and 3).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from solver.arrays import Floats, Indices
from solver.errors import Invalid, Unsupported
from solver.qbd.algebra import stationary_vector
from solver.qbd.chain import Level, LevelChain
from solver.qbd.stationary import Stationary
from solver.qbd.tagged import Position, ResponseTimes, TaggedJob
from solver.queues.levels import Balance, Times, joint_distribution, level_report, response_times
from solver.queues.model import ModulatedQueue
from solver.queues.recurrence import lasting_states
from solver.queues.report import QueueReport, StateReport, completes_jobs
from solver.queues.stability import check_load
from solver.system import OnFailure
from solver.wording import name_some

MAX_PERCENTILE_STATES = 64


class _Rates:
    """Over the states that last. There is a matrix of transition rates for each effect."""

    def __init__(self, queue: ModulatedQueue, lasting: Indices) -> None:
        states = [queue.states[index] for index in lasting]
        position = {state.name: index for index, state in enumerate(states)}
        self.arrivals = np.array([state.arrival_rate for state in states], dtype=float)
        self.service = np.array([state.service_rate for state in states], dtype=float)
        by_effect = {effect: np.zeros((len(states), len(states))) for effect in get_args(OnFailure)}
        for each in queue.transitions:
            if each.rate and each.source in position:
                by_effect[each.effect][position[each.source], position[each.target]] += each.rate
        self.keep, self.lose_current = by_effect["keep"], by_effect["lose_current"]
        self.flush, self.flush_waiting = by_effect["flush"], by_effect["flush_waiting"]
        moves = self.keep + self.lose_current + self.flush + self.flush_waiting
        np.fill_diagonal(moves, 0.0)
        self.generator = moves - np.diag(moves.sum(axis=1))
        self.down = np.diag(self.service) + self.lose_current
        self.sheds_excess = self.flush.any() or self.flush_waiting.any()

    def chain(self, phases: Floats) -> LevelChain:
        level = Level(self.generator, np.diag(self.arrivals), self.down)
        resets = {0: self.flush, 1: self.flush_waiting}
        return LevelChain(lambda _: level, repeats_from=1, resets=resets, phases=phases)

    def job(self) -> TaggedJob:
        in_service = Position(
            changes=self.keep + self.flush_waiting,
            advance=np.zeros_like(self.down),
            completion=self.service,
            loss=(self.lose_current + self.flush).sum(axis=1),
        )
        waiting = Position(self.keep, self.down, loss=(self.flush + self.flush_waiting).sum(axis=1))
        return TaggedJob([in_service, waiting])


def solve_modulated(queue: ModulatedQueue, percentiles: Sequence[float] = ()) -> QueueReport:
    lasting = lasting_states(queue)
    if percentiles and len(lasting) > MAX_PERCENTILE_STATES:
        raise Unsupported(
            f"Percentiles are computed for at most {MAX_PERCENTILE_STATES} states, not {len(lasting)}. "
            "Leave them out to get the means.",
            field="percentiles",
        )
    rates = _Rates(queue, lasting)
    phases = stationary_vector(rates.generator)
    offered = float(phases @ rates.arrivals)
    if offered and not rates.sheds_excess:
        highest = float(phases @ rates.down.sum(axis=1))
        check_load(offered, highest, subject="the mean arrival_rate", field="states")
    if offered:
        stationary = Stationary(rates.chain(phases))
        busy, jobs, waiting = stationary.at_least(2)[1], stationary.excess(0), stationary.excess(1)
        joint = joint_distribution(stationary)
    else:
        _check_not_frozen(queue, rates)
        busy = jobs = waiting = np.zeros_like(phases)
        joint = phases[None]
    throughput = float(busy @ rates.service)
    lost = float((busy @ rates.lose_current + jobs @ rates.flush + waiting @ rates.flush_waiting).sum())
    times = Times()
    if completes_jobs(throughput):
        job = ResponseTimes(stationary, rates.job(), np.diag(rates.arrivals))
        times = response_times(job, throughput, None if lost else float(jobs.sum()), percentiles)
    states = _state_reports(queue, lasting, phases, jobs)
    unused = [repr(state.name) for state in states if state.mean_jobs is None]
    report = level_report(
        Balance(offered, throughput, {"failure": lost}),
        kind="modulated",
        time_unit=queue.time_unit,
        mean_jobs=float(jobs.sum()),
        joint=joint,
        times=times,
        warnings=[f"In the long run the chain is never in {name_some('state', unused)}."] if unused else [],
    )
    return replace(report, states=states)


def _check_not_frozen(queue: ModulatedQueue, rates: _Rates) -> None:
    if any(state.arrival_rate for state in queue.states) and not (rates.down.any() or rates.flush.any()):
        raise Invalid(
            "The chain settles in states where jobs neither arrive nor leave, so the queue keeps whatever "
            "it then holds and has no steady state. Give a transition out of them a rate above 0.",
            field="transitions",
        )


def _state_reports(
    queue: ModulatedQueue, lasting: Indices, phases: Floats, jobs: Floats
) -> list[StateReport]:
    reports = [StateReport(name=state.name, probability=0.0, mean_jobs=None) for state in queue.states]
    for index, probability, held in zip(lasting, phases.tolist(), jobs.tolist(), strict=True):
        if probability:
            reports[index] = replace(reports[index], probability=probability, mean_jobs=held / probability)
    return reports
