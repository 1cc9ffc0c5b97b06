"""What `recommend` gives. Times are in the system's `time_unit`."""

from dataclasses import dataclass, field
from typing import Literal

from optimise.simulated.samples import Unmeasured
from solver.margin import SLOW_NODE
from solver.report import Margin, Report
from solver.system import Dispatch

Weighting = Literal["equal", "capacity", "current", "best"]


def _null() -> None:
    """The default of a field that a JSON answer has even while it is null."""


@dataclass(frozen=True, kw_only=True)
class Performance:
    """A set-up's figures in a surge, during an outage, or with a slow node."""

    mean_response_time: float
    p99: float
    loss_probability: float
    method: str | None = None


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """One rule at one set of weights. Where figures are null, `unmeasured` says why."""

    dispatch: Dispatch
    weighting: Weighting
    weights: list[float]
    """Over the nodes of every stage in turn, as the balancer would hold them."""
    recommended: bool
    safe: bool
    """Whether it passes the safety check: in a surge, in any one outage, and with any one node slow."""
    unsafe_in: list[str] = field(default_factory=list)
    """Those of `surge`, `outage` and `slow` in which it fails."""
    unsure_in: list[str] = field(default_factory=list)
    """Those of them in which it fails by less than the error of the analysis, and so might pass."""
    within_limits: bool
    withheld: str | None = None
    """Why its rule could not be chosen, such as the version of the balancer that it needs."""
    method: str | None = field(default_factory=_null)
    """The one behind the next figures."""
    error_estimate: float | None = None
    """Relative, in the mean, of an analysis."""
    mean_response_time: float | None
    half_width_95: float | None
    p99: float | None
    loss_probability: float | None
    objective_value: float | None = None
    cost: float | None = None
    gain: float | None
    """The share of this row's objective that the recommended row saves."""
    gain_half_width_95: float | None
    margin: Margin
    surge: Performance | None
    worst_outage: str | None
    """The node or shared failure whose outage hurts most. Null if nothing fails."""
    outage: Performance | None
    """During `worst_outage`, once the balancer has seen it."""
    slowest_case: str | None = field(default_factory=_null)
    """The node that hurts most when it is slow. Null if `slow_node` is 1."""
    slow: Performance | None = field(default_factory=_null)
    """With `slowest_case` at `slow_node` of its speed."""
    unmeasured: dict[str, Unmeasured] = field(default_factory=dict)
    """For each of `usual`, `surge`, `outage` and `slow` that has no figures."""


@dataclass(frozen=True, kw_only=True)
class Recommendation(Report):
    """The report under the recommended rule, at the recommended weights."""

    dispatch: Dispatch
    advice: str
    is_stock: bool
    """Whether the advice is a default: a rule at equal weights, or to change nothing."""
    surge: float
    slow_node: float = SLOW_NODE
    alternatives: list[Alternative]

    @property
    def chosen(self) -> Alternative:
        """The recommended row."""
        return next(row for row in self.alternatives if row.recommended)
