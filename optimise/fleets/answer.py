"""The answer of `cheapest`. Costs are per `time_unit`."""

from dataclasses import dataclass

from solver.report import Report


@dataclass(frozen=True, kw_only=True)
class Fleet:
    counts: dict[str, int]
    cost: float
    objective_value: float | None
    """In the surge, if there is one. Null if the fleet is overloaded."""
    meets_target: bool
    """And the limits, with the method's error to spare."""
    method: str | None
    """Behind `objective_value`. The figures of `balanced` are scaled to agree with the chosen fleet's."""


@dataclass(frozen=True, kw_only=True)
class Comparison(Fleet):
    saving: float | None
    """The share of this fleet's cost that the answer saves; negative if the answer costs more."""


@dataclass(frozen=True, kw_only=True)
class Cheapest(Report):
    """The cheapest fleet and weights that meet the target, and their report at the usual traffic."""

    detail: str
    counts: dict[str, int]
    """By the file's names; as STAGE.NAME where two stages share a name."""
    objective: str
    target: float
    objective_value: float
    """In the surge, if there is one."""
    surge: float
    lower_bound: float
    """No fleet within the ranges that meets the target and the limits costs less."""
    frontier: list[Fleet]
    """A few fleets by rising cost, each better than those before it. The chosen fleet is one of them."""
    current: Comparison
    """The file's own fleet, at its own weights."""
    one_kind: Comparison | None = None
    """The cheapest fleet with one kind of node in each stage. Kinds that differ only in zone count as one."""
