"""Rules that follow the weights: each node is a queue on its own."""

from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.balanced.steady.chains import Chains
from solver.balanced.steady.state import DOUBT, Situation, Steady
from solver.balanced.steady.waiting import erlang_c, variability, wait_variances

# Fitted to simulation: the jobs that a node must hold, for each further balancer, to keep half of the
# smoothing; and how much more than in heavy traffic the smoothing lowers the peakedness.
_MERGING, _SMOOTHING_OF_PEAKS = 0.18, 1.15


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
    return (1 - shares) * jobs / (jobs + _MERGING * (situation.balancers - 1) + 1e-200)


def corrected(
    situation: Situation, steady: Steady, smoothing: Floats, damping: float | None = None
) -> Steady:
    """Allows for service that is not exponential, and for arrivals that are smoother than Poisson.

    The wait of those who wait scales as (cv_a^2 + cv_s^2) / 2 (Allen and Cunneen). The chance of waiting is
    that of c / z servers at the same load, where z is the peakedness (Hayward; Fredericks, 1980).

    Args:
        situation: The question.
        steady: Its answer for Poisson arrivals and exponential service.
        smoothing: 1 - cv_a^2 at each node.
        damping: Under a rule that avoids long queues, the power to which the correction is taken.
    """
    groups, smoothing = situation.groups, np.minimum(smoothing, 0.99)
    # A queue that the rule holds at a length does not depend on variability at all.
    feedback = 1.0 if damping is None else damping * (1 - steady.wait_chances**4)
    loads = np.clip(steady.throughputs / groups.speeds, 1e-6, 1.0)
    by_service = variability(loads, groups.light_factors, groups.variances)
    longer, likelier, in_service = by_service, np.ones(len(groups)), steady.in_service
    if smoothing.any():
        peakedness = np.maximum(1 - _SMOOTHING_OF_PEAKS * smoothing * groups.peakedness, 0.05)
        chances = erlang_c(np.stack([groups.processors, groups.processors / peakedness]), loads)
        likelier = chances[1] / (chances[0] + 1e-300)
        longer = by_service * (1 - smoothing / (1 + groups.variances) * loads**0.25)
        if groups.curves.size:
            fewest = np.minimum(groups.jobs_for(steady.throughputs), in_service)
            in_service = fewest + (in_service - fewest) * (likelier * longer / by_service) ** feedback
    # Behind a queue_limit, a long queue's length is set by the limit.
    places = situation.room - np.minimum(groups.servers, situation.room)
    power = feedback * np.maximum(1 - 2 * steady.waiting / (places + 1e-9), 0.0)
    waiting = np.minimum(steady.waiting * (likelier * longer) ** power, places)
    # The chance of a full queue falls as load^(places / longer), by the diffusion approximation.
    rarer = np.log(loads) * np.minimum(places, 1e6) * situation.refuses * (longer**-power - 1)
    overflows = steady.overflows * np.exp(np.minimum(rarer, 200)) * likelier ** (power * situation.refuses)
    # The two corrections may cancel, but their errors do not.
    unsmoothed = np.minimum(steady.waiting * by_service**power, places)
    doubts = np.abs(unsmoothed - steady.waiting) + np.abs(waiting - unsmoothed)
    doubts = DOUBT * (doubts + np.abs(in_service - steady.in_service))
    return replace(
        steady,
        overflows=np.minimum(overflows, np.maximum(steady.overflows, 0.1 * steady.throughputs)),
        in_service=in_service,
        waiting=waiting,
        wait_chances=steady.wait_chances * likelier**power,
        wait_variances=wait_variances(
            groups,
            steady.wait_chances,
            steady.waiting / steady.throughputs,
            is_avoided=damping is not None,
        ),
        doubts=doubts,
    )
