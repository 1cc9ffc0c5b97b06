"""How far the analysis may be out, and its approximations in words.

The estimates are not bounds. Their factors were set on seeded pools, and are checked on others by
benchmarks/balanced_study.py.
"""

import numpy as np

from solver.arrays import Floats
from solver.balanced.groups import Groups
from solver.balanced.mixture import Mixture
from solver.balanced.steady.models import Model
from solver.balanced.times import Streams
from solver.model.dispatch import Rule
from solver.report import Losses
from solver.system import Stage

_LEAST_ERROR = 0.006


def of_mean(
    stage: Stage,
    model: Model,
    groups: Groups,
    mixture: Mixture,
    streams: Streams,
    finishing: Floats,
    means: Floats,
) -> float:
    """The sum of three doubts: in the waits, in the nodes' shares, and in taking each state as settled."""
    shares = finishing / (finishing.sum() + 1e-300)
    mean = float(shares @ means) + 1e-300
    waits = float(shares @ (streams.doubts * means / streams.means))
    # The fewer jobs a balancer has at a node, the more its ties and its luck decide the shares.
    jobs = float(streams.rates @ streams.scales) / (groups.counts.sum() * stage.balancer_count)
    unevenness = float(shares @ np.abs(streams.scales - shares @ streams.scales))
    mix = model.mix_doubt * unevenness / (0.5 + 0.5 * jobs) ** 0.5
    lag = 0.0
    if len(mixture.ages) > 1:
        by_state = np.bincount(streams.states, shares) + 1e-300
        times = np.bincount(streams.states, shares * means) / by_state
        settling = times * (1 + groups.variances.max())
        unsettled = np.minimum(3 * settling / np.array(mixture.ages), 1.0)
        lag = float(by_state @ (np.abs(times - mean) * unsettled))
    return float(_LEAST_ERROR + (waits + mix + lag) / mean)


def of_percentiles(
    streams: Streams, percentiles: dict[float, float], timeout: float | None, error: float
) -> float:
    """How far the highest percentile moves if every doubt comes true, beside the error of the mean."""
    if not percentiles:
        return 2 * error
    highest = max(percentiles)
    moved = streams.at_worst().percentile(highest, timeout) / percentiles[highest] - 1
    return 0.01 + error + abs(moved)


def of_loss(stage: Stage, rule: Rule, streams: Streams, late: Floats, losses: Losses) -> float:
    """Losses that depend on the length of a queue, or on a rule's reaction to a dead node, are rough."""
    rough = losses.queue_limit + losses.undetected_outage * (0.05 if rule.follows_weights else 0.5)
    rough += 0.2 * losses.failure
    if stage.retries or stage.ejection:
        rough += losses.undetected_outage
    if stage.timeout and losses.timeout:
        worst = streams.at_worst().tails(np.full(1, stage.timeout))
        moved = float(streams.rates @ worst / (streams.rates @ late + 1e-300))
        rough += losses.timeout * (0.03 + min(moved, 10.0) ** min(1 + stage.retries, 4) - 1)
    return float(rough)


def approximations(stage: Stage, model: Model, groups: Groups, mixture: Mixture) -> tuple[str, ...]:
    notes = {
        model.approximation: True,
        "Waits are scaled for the variability of the service times.": (groups.variances != 1).any(),
        "Each outage, slow spell or level of traffic is taken as long enough for the queues to settle.": (
            len(mixture.ages) > 1
        ),
        "The backlog of an overload is taken as a fluid.": mixture.has_backlog,
        "A retry is taken to fare like a new job.": stage.retries > 0,
    }
    return tuple(note for note, applies in notes.items() if applies)
