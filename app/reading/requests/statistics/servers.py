"""The likeliest number of servers. `likelihood` has the equations."""

import math
from collections.abc import Callable

import numpy as np

from app.reading.requests.statistics.likelihood import least_time, log_likelihood
from app.reading.requests.statistics.visits import Visits, ranks
from solver.system import MAX_SERVERS

# Differences in log likelihood: that which shows waiting, and that within which two counts both fit. They are
# about twice the usual 95% values, by judgement, since the density is fitted too.
_SHOWS_WAITING, _FITS_TOO = 8.0, 4.0
_STANDARD_ERRORS = 4.0


class Counts:
    """The log likelihood at the counts that a narrowing search tried. At `peak` servers, no job waits."""

    def __init__(self, likelihood: Callable[[int], float], peak: int, given: int | None = None) -> None:
        self.values: dict[int, float] = {}
        self._likelihood = likelihood
        low, high = (given, given) if given else (1, min(peak, MAX_SERVERS))
        while new := set(np.geomspace(low, high, 9).round().astype(int).tolist()) - self.values.keys():
            self.values |= {count: likelihood(count) for count in sorted(new)}
            counts = sorted(self.values)
            # Above the true count the likelihood is nearly flat, so the lowest that fits is nearest to it.
            place = counts.index(min(self.fitting))
            low, high = counts[max(place - 1, 0)], counts[min(place + 1, len(counts) - 1)]

    def rules_out(self, count: int) -> bool:
        value = self.values[count] if count in self.values else self._likelihood(count)
        return value < self.highest - _SHOWS_WAITING

    @property
    def most(self) -> int:
        return max(self.values)

    @property
    def highest(self) -> float:
        return max(self.values.values())

    @property
    def fitting(self) -> list[int]:
        return [count for count, value in self.values.items() if value >= self.highest - _FITS_TOO]

    @property
    def shows_waiting(self) -> bool:
        return self.highest - self.values[self.most] > _SHOWS_WAITING

    @property
    def chosen(self) -> int:
        """The likeliest count; or, where no waiting is seen, the fewest that fit."""
        return max(self.values, key=self.values.__getitem__) if self.shows_waiting else min(self.fitting)


def count_slots(visits: Visits, blur: float, given: int | None = None) -> Counts:
    """For a node whose jobs do not slow each other down. `blur` is the standard error of a time."""
    typical = float(visits.time[visits.served].mean())
    shifted = visits.time + least_time(blur, typical)
    return Counts(
        lambda count: log_likelihood((shifted - visits.waits(count))[visits.served], typical),
        visits.peak,
        given,
    )


def is_plain_queue(visits: Visits, servers: int) -> bool:
    """Whether, with so many servers, service times do not rise with the jobs found on arrival."""
    found = visits.in_flight(visits.arrival)[visits.served]
    if not found.std():
        return True
    service = (visits.time - visits.waits(servers))[visits.served]
    correlation = float(ranks(service) @ (found - found.mean()) / found.std()) / len(found)
    return correlation * math.sqrt(len(found)) < _STANDARD_ERRORS
