"""Whether a log's times are those of its requests' starts or of their ends, where it does not say.

Read rightly, crowding explains the response times. Read wrongly, the crowds are not the ones that were met.
"""

from collections.abc import Sequence

import numpy as np

from app.reading.requests.statistics.curves import SIMPLE_FAMILIES, Curve
from app.reading.requests.statistics.likelihood import Occupancy
from app.reading.requests.statistics.servers import count_slots
from app.reading.requests.statistics.visits import Visits
from solver.arrays import Floats

# In log likelihood.
_CLEARLY_BETTER = 5.0


def are_ends(nodes: Sequence[tuple[Floats, Floats]], blur: float) -> bool:
    """`nodes` holds the stamps and the response times of each. `blur` is the standard error of a time."""
    gains = [
        _explained(stamps - times, times, blur) - _explained(stamps, times, blur) for stamps, times in nodes
    ]
    return sum(gains) > _CLEARLY_BETTER


def _explained(starts: Floats, times: Floats, blur: float) -> float:
    """The log likelihood of the best of a few descriptions, above that of jobs that never meet."""
    order = np.argsort(starts)
    visits = Visits(starts[order], times[order], np.ones(len(times), bool))
    slots, occupancy = count_slots(visits, blur), Occupancy([visits])
    curves = [
        Curve(family, parallelism)
        for family in SIMPLE_FAMILIES
        for parallelism in np.geomspace(1, occupancy.peak * (1 + 2 * float(family)), 6).tolist()
    ]
    shared = max(occupancy.judge(curve.node(), blur)[0] for curve in curves)
    apart = occupancy.judge(Curve("slots", servers=slots.most).node(), blur)[0]
    return max(slots.highest - slots.values[slots.most], shared - apart)
