"""What a run must show."""

from dataclasses import dataclass, field

import numpy as np

from benchmarks.testbed.intervals import Measured
from benchmarks.testbed.setups import AIMS, SetUp

TOLERANCES = {"mean": 0.10, "p99": 0.15, "loss": 0.25}
_GAINS = [
    ("gateway", ("nginx", "haproxy", "envoy"), "least_connections", 0.10),
    ("speeds", ("nginx",), "least_time", 0.15),
    ("slowed", ("nginx",), "least_connections", 0),
]
# A fiftieth of the shortest mean, and of the shortest p99, that any set-up has.
_MOST_MEAN_LAG, _MOST_P99_LAG = 0.002, 0.015


@dataclass(frozen=True)
class Result:
    set_up: SetUp
    measured: dict[str, Measured]
    """With 95% intervals."""
    jointly: dict[str, Measured]
    """With intervals that hold for all of a run's checks at once, 95 times in 100 (Bonferroni)."""

    def error(self, figure):
        """Of the stated figure, as a share of the measured one."""
        value = self.measured[figure].value
        return self.set_up.stated[figure] / value - 1 if value else np.nan

    def is_close(self, figure):
        measured = self.measured[figure]
        return abs(self.set_up.stated[figure] - measured.value) <= TOLERANCES[figure] * measured.value

    def agrees(self, figure):
        low, high = self.jointly[figure].interval
        return self.is_close(figure) or low <= self.set_up.stated[figure] <= high


@dataclass(frozen=True)
class Check:
    claim: str
    misses: list[str]
    remarks: list[str] = field(default_factory=list)


def checks(results, run):
    yield from (_agreement(results, figure) for figure in TOLERANCES)
    yield _never_worse(results)
    yield from (_best_at(results, aim) for aim in AIMS)
    yield from _gains(results)
    yield _undisturbed(run)


def rivals(results, aim):
    """Each recommendation for that aim, with each default configuration of its pool and balancer."""
    for best in (each for each in results if each.set_up.aim == aim and not each.set_up.pool.described):
        for other in results:
            is_default = other.set_up.aim in (None, "default") and other.set_up.weighting != "best"
            if is_default and other is not best and other.set_up.place == best.set_up.place:
                yield best, other


def _agreement(results, figure):
    close = sum(each.is_close(figure) for each in results)
    misses = [
        f"{each.set_up}: stated {each.set_up.stated[figure]:.3g}, measured {each.measured[figure]}"
        for each in results
        if not each.agrees(figure)
    ]
    return Check(
        f"The stated {figure} is within {TOLERANCES[figure]:.0%} of the measured one ({close} of "
        f"{len(results)}), or else within its interval ({len(results) - close - len(misses)})",
        misses,
    )


def _never_worse(results):
    """Where nodes fail the quickest rule loses the most jobs, so that no set-up can be best at both. To be
    worse at one is allowed only in return for being measurably better at the other, and is listed."""
    misses, trades = [], []
    for best, other in rivals(results, "default"):
        excess = {name: best.jointly[name] - other.jointly[name] for name in ("mean", "loss")}
        if any(each.value > each.half_width for each in excess.values()):
            is_trade = any(each.value < -each.half_width for each in excess.values())
            (trades if is_trade else misses).append(
                f"{best.set_up} less {other.set_up.label}: mean {excess['mean']} s, loss {excess['loss']}"
            )
    return Check(
        "No recommendation is measurably slower or lossier than a default, unless measurably better at "
        f"the other ({len(trades)} such trades in {len(list(rivals(results, 'default')))} comparisons)",
        misses,
        trades,
    )


def _best_at(results, aim):
    pairs = [(best, other, best.jointly[aim] - other.jointly[aim]) for best, other in rivals(results, aim)]
    return Check(
        f"Asked to mind the {aim} alone, no recommendation is measurably worse at it than a default "
        f"({len(pairs)} comparisons)",
        [
            f"{best.set_up} less {other.set_up.label}: {excess}"
            for best, other, excess in pairs
            if excess.value > excess.half_width
        ],
    )


def _gains(results):
    """Over a plain rule, on the pools that were run. A least gain of 0 allows for the interval."""
    for pool, programs, dispatch, least in _GAINS:
        rows = [each for each in results if each.set_up.pool.name == pool and each.set_up.program in programs]
        best = {each.set_up.program: each.measured["mean"] for each in rows if each.set_up.is_recommended}
        gains = {
            each.set_up.program: best[each.set_up.program].gain_over(each.measured["mean"])
            for each in rows
            if each.set_up.dispatch == dispatch and len(set(each.set_up.weights)) == 1
        }
        if rows:
            listed = ", ".join(
                f"{name} {gain.value:.1%} ± {gain.half_width:.1%}" for name, gain in gains.items()
            )
            claim = f"{least:.0%} below" if least else "not measurably above"
            yield Check(
                f"On {pool} the recommendation's mean is {claim} that of plain {dispatch} ({listed})",
                [name for name in best if gains[name].value < (least or -gains[name].half_width)],
            )


def _undisturbed(run):
    mean, p99 = run.lateness.mean(), np.percentile(run.lateness, 99)
    return Check(
        f"The run was undisturbed: timers were late by {mean * 1e3:.1f} ms on average, {p99 * 1e3:.1f} ms at "
        f"p99 and {run.lateness.max() * 1e3:.0f} ms at most; a job with no balancer took "
        f"{run.overhead.mean() * 1e3:.1f} ms more than its work; {run.cores:.2f} cores were busy",
        [
            f"the lag's {name} is above {most * 1e3:g} ms: run again on a quieter machine"
            for name, lag, most in (("mean", mean, _MOST_MEAN_LAG), ("p99", p99, _MOST_P99_LAG))
            if lag > most
        ],
    )
