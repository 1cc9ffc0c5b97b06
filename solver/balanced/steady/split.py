"""Rules that follow the weights: each node is a queue on its own."""

from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.balanced.steady.chains import Chains
from solver.balanced.steady.state import Situation, Steady
from solver.balanced.steady.tuning import P
from solver.balanced.steady.waiting import erlang_c, variability


def at_random(situation: Situation) -> Steady:
    return corrected(situation, _poisson(situation), np.zeros(len(situation.groups)))


def in_turn(situation: Situation) -> Steady:
    """A node with the share s gets every (1 / s)th job, so the gaps between its jobs have a cv^2 of s."""
    steady = _poisson(situation)
    return corrected(situation, steady, smoothing_by_turns(situation, steady))


def _poisson(situation: Situation) -> Steady:
    groups = situation.groups
    rates = situation.rate * groups.shares + 1e-200
    usual = groups.jobs_for(rates) * (1 + groups.has_curve)
    chains = Chains(situation, np.minimum(usual + 9 * np.sqrt(usual) + 12, groups.servers))
    return chains.solve(chains.spread(np.log(rates))).steady()


def smoothing_by_turns(situation: Situation, steady: Steady) -> Floats:
    """1 - cv^2 of the gaps. Several balancers' turns merge to a Poisson stream, unless a node holds many."""
    jobs = steady.in_service + steady.waiting
    shares = np.minimum(steady.throughputs / situation.rate, 1.0)
    return (1 - shares) * jobs / (jobs + P["rr_b"] * (situation.balancers - 1) + 1e-200)


def corrected(
    situation: Situation, steady: Steady, smoothing: Floats, feedback: Floats | float = 1.0
) -> Steady:
    """Allows for service that is not exponential, and for arrivals that are smoother than Poisson.

    The wait of those who wait scales as (cv_a^2 + cv_s^2) / 2 (Allen and Cunneen). The chance of waiting is
    that of c / z servers at the same load, where z is the peakedness (Hayward; Fredericks, 1980).

    Args:
        situation: The question.
        steady: Its answer for Poisson arrivals and exponential service.
        smoothing: 1 - cv_a^2 at each node.
        feedback: The power to which the correction is taken. A rule that avoids long queues damps it.
    """
    groups = situation.groups
    loads = np.clip(steady.throughputs / groups.speeds, 1e-6, 1.0)
    by_service = variability(groups.processors, loads, groups.light_factors, groups.variances)
    longer, likelier, in_service = by_service, np.ones(len(groups)), steady.in_service
    if smoothing.any():
        peakedness = np.maximum(1 - P["rr_z"] * smoothing * groups.peakedness, 0.05)
        chances = erlang_c(np.stack([groups.processors, groups.processors / peakedness]), loads)
        likelier = chances[1] / (chances[0] + 1e-300)
        longer = by_service * (1 - smoothing / (1 + groups.variances) * loads ** P["rr_l"])
        if groups.curves.size:
            fewest = np.minimum(groups.jobs_for(steady.throughputs), in_service)
            in_service = fewest + (in_service - fewest) * (likelier * longer / by_service) ** feedback
    # Behind a queue_limit, a long queue's length is set by the limit.
    places = situation.room - np.minimum(groups.servers, situation.room)
    power = feedback * np.maximum(1 - 2 * steady.waiting / (places + 1e-9), 0.0)
    waiting = np.minimum(steady.waiting * (likelier * longer) ** power, places)
    doubts = P["split_d"] * (np.abs(waiting - steady.waiting) + np.abs(in_service - steady.in_service))
    return replace(
        steady,
        in_service=in_service,
        waiting=waiting,
        wait_chances=steady.wait_chances * likelier**power,
        doubts=doubts,
    )
