"""How jobs in service slow each other down, and how a node's speed varies over time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise

from solver.errors import Invalid, TooLarge
from solver.system.checks import check_rate

Points = tuple[tuple[int, float], ...]
"""(jobs in service, slowdown) pairs in order of jobs, without the (1, 1) at which every curve starts."""

MAX_CURVE_POINTS = 64
MAX_CURVE_JOBS = 10_000
MAX_SLOWDOWN = 1e6
SLOWEST_DEGRADED_SPEED = 1e-3


@dataclass(frozen=True)
class Degraded:
    """Slow spells, in which a node counts as up but works at `speed` times its usual speed.

    This is the partly operative state of Thomas (1997), section 8.2. Spells begin at `onset_rate` and end at
    `recovery_rate`, whether the node is up or down.
    """

    speed: float
    onset_rate: float
    recovery_rate: float

    def __post_init__(self) -> None:
        if not SLOWEST_DEGRADED_SPEED <= self.speed < 1:
            raise Invalid(
                f"degraded.speed must be at least {SLOWEST_DEGRADED_SPEED:g} and below 1, not "
                f"{self.speed:g}. It is a share of the usual speed; describe a full stop as an outage.",
                field="degraded",
            )
        check_rate("degraded", "onset_rate", self.onset_rate)
        check_rate("degraded", "recovery_rate", self.recovery_rate)

    @property
    def share_of_time(self) -> float:
        return self.onset_rate / (self.onset_rate + self.recovery_rate)

    @property
    def mean_speed(self) -> float:
        """The share of its usual speed that the node has on average."""
        return 1 - self.share_of_time * (1 - self.speed)


def checked_points(owner: str, given: Mapping[int, float] | Iterable[tuple[int, float]]) -> Points:
    """The points of a `slowdown`, in order. Jobs may also be given as text, as JSON's keys are."""

    def refusal(complaint: str) -> Invalid:
        return Invalid(f"{owner}: slowdown {complaint}", field="slowdown")

    pairs = given.items() if isinstance(given, Mapping) else given
    try:
        points = sorted((float(jobs), float(factor)) for jobs, factor in pairs)
    except (TypeError, ValueError):
        raise refusal('must map numbers of jobs to factors, as in {"8": 1.5, "64": 6}.') from None
    if len(points) > MAX_CURVE_POINTS:
        raise TooLarge(
            f"{owner}: slowdown has {len(points):,} points; the limit is {MAX_CURVE_POINTS}.",
            field="slowdown",
        )
    for jobs, factor in points:
        if not (1 <= jobs <= MAX_CURVE_JOBS and jobs.is_integer()):
            raise refusal(f"needs whole numbers of jobs from 1 to {MAX_CURVE_JOBS:,}, not {jobs:g}.")
        if not (math.isfinite(factor) and 1 <= factor <= MAX_SLOWDOWN):
            raise refusal(
                f"at {jobs:g} jobs must be from 1 to {MAX_SLOWDOWN:,.0f}, not {factor:g}. It is a job's "
                "time among that many, divided by its time alone."
            )
        if jobs == 1 and factor != 1:
            raise refusal(f"is 1 at one job, not {factor:g}, because service_time is a job's time alone.")
    for (jobs, factor), (more_jobs, next_factor) in pairwise(points):
        if jobs == more_jobs:
            raise refusal(f"has two points at {jobs:g} jobs.")
        if next_factor < factor:
            raise refusal(
                f"falls from {factor:g} at {jobs:g} jobs to {next_factor:g} at {more_jobs:g}, but more jobs "
                "cannot make each one quicker."
            )
    if not (beyond_one := tuple((int(jobs), factor) for jobs, factor in points if jobs > 1)):
        raise refusal('needs a point above one job, as in {"8": 1.5}.')
    return beyond_one
