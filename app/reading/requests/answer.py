"""What `fit` answers. Times are in seconds, and rates per second."""

from dataclasses import dataclass, field
from typing import Any, Literal

# Where a figure came from. `inferred` is the best fit to indirect evidence; `guess` has none.
Basis = Literal["given", "configuration", "measured", "inferred", "guess"]
# Whether a node's jobs each have a server to themselves, share processors, or run in one batch.
Model = Literal["slots", "shared", "batching"]


@dataclass(frozen=True, kw_only=True)
class Figures:
    """Of the requests that succeeded. Null where they cannot be had."""

    mean_response_time: float | None
    p99: float | None
    half_width_95: float | None = None
    """Of the mean."""


@dataclass(frozen=True, kw_only=True)
class LoadPoint:
    """The stretches of the log in which a node completed requests at about this rate."""

    rate: float
    response_time: float
    requests: int


@dataclass(frozen=True, kw_only=True)
class CurvePoint:
    """The fitted node's mean response time under random arrivals. Any waiting in it is approximate."""

    rate: float
    response_time: float
    low: float
    high: float | None
    """`low` and `high` span the other nodes that fit the log. Null where one of those is overloaded."""


@dataclass(frozen=True, kw_only=True)
class NodeCheck:
    name: str
    requests: int
    """Those whose last try was here."""
    errors: int
    """Failed tries."""
    share: float
    response_time: float | None
    """The log's mean, waiting included."""
    fitted_response_time: float | None
    service_time: float
    service_cv: float
    servers: int
    """Where the system sets no limit, the number of slots that would have about the same capacity."""
    servers_basis: Basis
    kind: str | None = None
    """Shared by the nodes that could not be told apart."""
    model: Model = "slots"
    capacity: float | None = None
    """While it is up."""
    capacity_basis: Basis = "guess"
    capacity_range: tuple[float, float | None] = (0.0, None)
    """The lowest and the highest capacity that fit the log. Null means no upper bound."""
    measured_up_to: float | None = None
    points: list[LoadPoint] = field(default_factory=list)
    curve: list[CurvePoint] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Check:
    """The log's own figures beside the fitted system's."""

    log: Figures
    fitted: Figures
    agrees: bool | None
    """Whether the means are within 10% and the p99s within 25%. Null if they cannot be compared."""
    format: str
    requests: int
    errors: int
    retried: int
    skipped_lines: int
    duration: float
    arrival_rate: float
    arrival_cv: float | None
    """Standard deviation over mean of the gaps between arrivals. Null for metrics, which do not show it."""
    nodes: list[NodeCheck]
    replaced: dict[str, str] = field(default_factory=dict)
    """The logged nodes that are not in the system, each with the node that took its place."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    system: dict[str, Any]
    """Ready for any other route."""
    check: Check
    warnings: list[str]
    yaml: str
    """The same system as a commented file, with units."""
