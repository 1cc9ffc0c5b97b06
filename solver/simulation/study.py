"""What simulation supports, and its front door. The workings load on first use, for a quick start."""

from collections.abc import Sequence

from solver.defaults import DEFAULT_PRECISION, DEFAULT_SEED
from solver.errors import Invalid, TooLarge, Unsupported
from solver.features import NODE_FIELDS, Feature, features
from solver.precision import check_percentiles
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.system import System

SUPPORTED = NODE_FIELDS | {
    Feature.NETWORK,
    Feature.SHARED_FAILURES,
    Feature.LOAD_PROFILE,
    Feature.ROUTING_TABLE,
    Feature.WIDE_ROUTING_TABLE,
    Feature.ROUND_ROBIN,
    Feature.LEAST_CONNECTIONS,
    Feature.TWO_CHOICES,
    Feature.FIRST_FREE,
    Feature.SEVERAL_BALANCERS,
    Feature.DETECTION_DELAY,
    Feature.RETRIES,
    Feature.TIMEOUT,
    Feature.STEADY_REPAIRS,
    Feature.SERVICE_CV,
    Feature.SERVICE_SHAPE,
    Feature.LEAST_TIME,
    Feature.CHOICE_COUNT,
    Feature.SLOWDOWN,
    Feature.DEGRADED,
    Feature.RATE_WINDOW,
}
MIN_JOBS, DEFAULT_MAX_JOBS, MAX_JOBS = 1_000, 300_000_000, 10_000_000_000


def simulate(
    system: System,
    *,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    percentiles: Sequence[float] = (),
    max_jobs: int = DEFAULT_MAX_JOBS,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Report:
    """Run until the mean response time is known to `precision`, or `max_jobs` is spent.

    Args:
        system: The system, at its own weights.
        seed: The answer depends on it, but not on the `mapper`.
        precision: The half-width of the mean's 95% interval to aim for, as a share of the mean.
        percentiles: Response-time percentiles to report, such as `(50, 99)`.
        max_jobs: The budget. Each try at a stage and each failure of a node counts as one job.
        mapper: Runs the replications; like the built-in `map`.
        progress: Called as the work goes on.

    Raises:
        Invalid: An option is out of range.
        TooLarge: The system, or its backlog, is more than a simulation holds.
        Unstable: Some queue grows without bound.
        Unsupported: No job's time could be measured within the budget.
    """
    from solver.simulation.sequential import run_to_precision

    _check(system, seed, precision, percentiles, max_jobs)
    percents = list(dict.fromkeys(percentiles))
    return run_to_precision(system, seed, precision, percents, int(max_jobs), mapper, progress)


def _check(system: System, seed: int, precision: float, percents: Sequence[float], max_jobs: int) -> None:
    for feature in features(system).keys() - SUPPORTED:
        raise Unsupported(f"The simulator cannot model {feature.description}.", field=feature.field)
    if seed < 0:
        raise Invalid(f"seed must be a whole number, 0 or more, not {seed}.", field="seed")
    if not 0 < precision < 1:
        raise Invalid(f"precision must be above 0 and below 1, not {precision:g}.", field="precision")
    check_percentiles(percents, resolved=(0, 100))
    if not max_jobs >= MIN_JOBS:
        raise Invalid(f"max_jobs must be at least {MIN_JOBS:,}, not {max_jobs}.", field="max_jobs")
    if max_jobs > MAX_JOBS:
        raise TooLarge(f"max_jobs is above the limit of {MAX_JOBS:,}.", field="max_jobs")
