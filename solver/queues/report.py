"""The answer for one queue. Times are in its `time_unit` and are those of completed jobs."""

from dataclasses import dataclass, field

NEVER_FAILS = "With no failure_rate above 0 nothing fails, so what is said of repairs plays no part."


@dataclass(frozen=True, kw_only=True)
class JobFigures:
    """Of all jobs, or of one class."""

    mean_jobs: float
    throughput: float
    mean_response_time: float | None
    """Null if no job completes, or if the model does not define it."""
    percentiles: dict[str, float] | None = None
    offered_rate: float
    """Jobs offered per unit time, refused and resampled ones included."""
    loss_probability: float
    """The share of offered jobs that never complete."""


@dataclass(frozen=True, kw_only=True)
class StateReport:
    name: str
    probability: float
    mean_jobs: float | None
    """While in this state; null if the chain never is."""


@dataclass(frozen=True, kw_only=True)
class QueueReport(JobFigures):
    loss_by_cause: dict[str, float]
    """Shares of the offered jobs; they sum to `loss_probability`."""
    empty_probability: float
    kind: str
    time_unit: str
    method: str
    error_estimate: float
    """Relative: 0 when exact."""
    warnings: list[str] = field(default_factory=list)
    availability: float | None = None
    """The share of time that a server is up."""
    classes: list[JobFigures] | None = None
    states: list[StateReport] | None = None
    queue_length_distribution: list[float] | None = None
    """The probabilities of 0, 1, 2, ... jobs present."""
    joint_distribution: list[list[float]] | None = None
    """Entry [j][n] is the probability of j jobs present and n processors working."""


def completes_jobs(throughput: float) -> bool:
    """A smaller rate is lost to underflow, and counts as none."""
    return throughput > 1e-250
