"""What `fit` answers. Times are in seconds, and rates per second."""

from dataclasses import dataclass
from typing import Any, Literal

# Where a figure came from. `inferred` is the best fit to indirect evidence; `guess` has none.
Basis = Literal["given", "configuration", "measured", "inferred", "guess"]


@dataclass(frozen=True, kw_only=True)
class Figures:
    """Of the requests that succeeded. Null where they cannot be had."""

    mean_response_time: float | None
    p99: float | None
    half_width_95: float | None = None
    """Of the mean."""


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
    servers_basis: Basis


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
    arrival_cv: float
    """Standard deviation over mean of the gaps between arrivals."""
    nodes: list[NodeCheck]


@dataclass(frozen=True, kw_only=True)
class Fit:
    system: dict[str, Any]
    """Ready for any other route."""
    check: Check
    warnings: list[str]
    yaml: str
    """The same system as a commented file, with units."""
