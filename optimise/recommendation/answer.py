"""What `recommend` gives. Times are in the system's `time_unit`."""

from dataclasses import dataclass
from typing import Literal

from solver.report import Margin, Report
from solver.system import Dispatch

Weighting = Literal["equal", "capacity", "current", "best"]


@dataclass(frozen=True, kw_only=True)
class Performance:
    """A set-up's figures in a surge, or during an outage."""

    mean_response_time: float
    p99: float
    loss_probability: float


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """One rule at one set of weights. Figures are null where a node is overloaded, or too slow to settle."""

    dispatch: Dispatch
    weighting: Weighting
    weights: list[float]
    """Over the nodes of every stage in turn, as the balancer would hold them."""
    recommended: bool
    safe: bool
    """Whether it keeps the promise for a surge and for every single outage."""
    within_limits: bool
    mean_response_time: float | None
    half_width_95: float | None
    p99: float | None
    loss_probability: float | None
    gain: float | None
    """The share of this row's objective that the recommended row saves."""
    gain_half_width_95: float | None
    margin: Margin
    surge: Performance | None
    worst_outage: str | None
    """The node or shared failure whose outage hurts most. Null if nothing fails."""
    outage: Performance | None
    """During `worst_outage`, once the balancer has seen it."""


@dataclass(frozen=True, kw_only=True)
class Recommendation(Report):
    """The report under the recommended rule, at the recommended weights."""

    dispatch: Dispatch
    advice: str
    is_stock: bool
    """Whether the advice is a rule at equal weights, or to change nothing."""
    surge: float
    alternatives: list[Alternative]

    @property
    def chosen(self) -> Alternative:
        """The recommended row."""
        return next(row for row in self.alternatives if row.recommended)
