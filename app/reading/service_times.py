"""A node's service time: its mean, its variability and its shape.

Two percentiles give the lognormal through both. With t(p) the time below which a share p of the jobs lie,
and z(p) the standard normal quantile,

    ln t(p) = m + s z(p),    mean = exp(m + s^2 / 2),    cv^2 = exp(s^2) - 1

(Johnson, Kotz and Balakrishnan, Continuous Univariate Distributions, volume 1, chapter 14).
"""

import math
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

from app.reading.places import Path
from app.reading.rates import AGREEMENT, Rates
from app.reading.schema import NodeDocument, PoolDocument
from app.reading.text import quoted
from solver.errors import TooLarge
from solver.system import MAX_CV, ServiceShape
from solver.system.node import MAX_SHAPE_TIMES

# Each node keeps its own list, at 8 bytes a time.
MAX_TIMES_IN_ALL = 10_000_000

_PERCENTILE = re.compile(r"p([0-9]{1,2}(?:\.[0-9]{1,9})?)")


def percent_named(name: str) -> float | None:
    """The 99.9 of p99.9, or the 50 of median."""
    name = name.strip().casefold()
    match = _PERCENTILE.fullmatch("p50" if name == "median" else name)
    return (float(match[1]) or None) if match else None


class ServiceTimes:
    """Reads the nodes of one system."""

    def __init__(self, rates: Rates) -> None:
        self.rates = rates
        self.refusal = rates.source.refusal
        self.shapes: dict[Path, tuple[float, ...]] = {}
        self.times_in_all = 0

    def fields(
        self, path: Path, node: NodeDocument, pools: Sequence[tuple[Path, PoolDocument]], count: int
    ) -> dict[str, Any]:
        """`Node`'s service_rate, service_cv and service_shape, for an entry that stands for `count` nodes.

        `pools` hold the defaults, nearest first, each with its place.
        """
        if isinstance(node.service_time, dict):
            return self._from_percentiles(path, node, node.service_time)
        rate = self.rates.service(path, node)
        shape: ServiceShape | None = None
        cv, cv_path = None, path
        levels: list[tuple[Path, NodeDocument | PoolDocument]] = [(path, node), *pools]
        for where, given in levels:
            if cv is None:
                cv, cv_path = given.service_cv, where
            if shape is None and isinstance(given.service_shape, list):
                if cv not in (None, 1):
                    raise self.refusal(
                        (*cv_path, "service_cv"),
                        "contradicts the list in service_shape, which sets its own variability. "
                        "Leave one of them out.",
                    )
                times = self._times((*where, "service_shape"), given.service_shape, count)
                return {"service_rate": rate, "service_shape": times}
            shape = shape or ("lognormal" if given.service_shape else None)
        return {"service_rate": rate, "service_cv": 1.0 if cv is None else cv, "service_shape": shape}

    def _times(self, path: Path, given: list[Any], count: int) -> tuple[float, ...]:
        if len(given) > MAX_SHAPE_TIMES:
            raise self.refusal(path, f"is above the limit of {MAX_SHAPE_TIMES:,} times.", TooLarge)
        self.times_in_all += len(given) * count
        if self.times_in_all > MAX_TIMES_IN_ALL:
            raise self.refusal(
                path,
                f"is too long for so many nodes: the limit is {MAX_TIMES_IN_ALL:,} times in all.",
                TooLarge,
            )
        if path not in self.shapes:
            times = tuple(self._time((*path, at), time, zero_allowed=True) for at, time in enumerate(given))
            if not any(times):
                raise self.refusal(path, "needs a time above 0.")
            self.shapes[path] = times
        return self.shapes[path]

    def _time(self, path: Path, value: Any, *, zero_allowed: bool = False) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise self.refusal(path, f'must be a time such as 0.5 or "4ms", not {quoted(value)}.')
        return self.rates.time(path, value, zero_allowed=zero_allowed)

    def _from_percentiles(self, path: Path, node: NodeDocument, given: dict[str, Any]) -> dict[str, Any]:
        mean, cv = self.lognormal((*path, "service_time"), given)
        rate = self.rates.rate((*path, "service_time"), mean)
        stated_rate = node.service_rate and self.rates.rate((*path, "service_rate"), node.service_rate)
        for field, stated, implied in (
            ("service_rate", stated_rate, rate),
            ("service_cv", node.service_cv, cv),
        ):
            if stated is not None and not math.isclose(float(stated or 0), implied, rel_tol=AGREEMENT):
                raise self.refusal(
                    (*path, field),
                    f"contradicts the two percentiles, which give {implied:.4g}. Leave it out.",
                )
        if isinstance(node.service_shape, list):
            raise self.refusal(
                (*path, "service_shape"),
                "contradicts the two percentiles, which give a lognormal. Leave it out.",
            )
        return {"service_rate": rate, "service_cv": cv, "service_shape": "lognormal"}

    def lognormal(self, path: Path, given: dict[str, Any]) -> tuple[float, float]:
        """The mean and the coefficient of variation, from two percentiles such as {"p50": "20ms", ...}."""
        names = {}
        for name in given:
            if (percent := percent_named(name)) is None:
                raise self.refusal((*path, name), "is not a percentile such as p50, p99 or p99.9.")
            names[percent] = name
        if len(names) != 2 or len(given) != 2:
            raise self.refusal(
                path, 'needs exactly two different percentiles, as in {"p50": "20ms", "p99": "200ms"}.'
            )
        low, high = (names[percent] for percent in sorted(names))
        z_low, z_high = (NormalDist().inv_cdf(percent / 100) for percent in sorted(names))
        t_low, t_high = (self._time((*path, name), given[name]) for name in (low, high))
        if t_high < t_low:
            raise self.refusal(
                (*path, high), f"of {quoted(given[high])} must not be below {low}, {quoted(given[low])}."
            )
        s = math.log(t_high / t_low) / (z_high - z_low)
        if s * s > math.log1p(MAX_CV**2):
            raise self.refusal(
                path,
                f"has percentiles so far apart that service_cv is above its limit of {MAX_CV:g}.",
                TooLarge,
            )
        return t_low * math.exp(s * s / 2 - s * z_low), math.sqrt(math.expm1(s * s))
