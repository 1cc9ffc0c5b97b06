"""Which nodes fail more of their jobs than the others do, and when to try one again.

Errors that every node shares are the clients' or a dependency's, and no weights would help. So each test is a
binomial likelihood ratio against the other nodes' share of errors.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from solver.arrays import Flags, Floats

Status = Literal["healthy", "unreliable", "failing", "on trial"]

_SIGNIFICANT = 12.0
_FAILING_SHARE = 0.5
# So many errors, or successes, settle a verdict.
_ERRORS_TO_FAIL = 5
_ERRORS_TO_FAIL_A_TRIAL = 2
_SUCCESSES_TO_PASS = 10
_CLEAR_ODDS = 4
# A node is unreliable once its share of errors is this far above the others', until it is half as far.
_UNRELIABLE_EXCESS = 0.02
_KEPT_EACH_WINDOW = 0.97
# The pause before a trial is this part of the time that the node has been failing, within these seconds.
_PAUSE_PART = 0.2
_PAUSES = (4.0, 30.0)


@dataclass(frozen=True)
class Counts:
    errors: float = 0.0
    successes: float = 0.0

    @property
    def share(self) -> float:
        """Of errors. Half a job of each kind keeps it from 0 and 1."""
        return (self.errors + 0.5) / (self.errors + self.successes + 1)

    def plus(self, other: "Counts", kept: float = 1.0) -> "Counts":
        return Counts(kept * self.errors + other.errors, kept * self.successes + other.successes)

    def exceeds(self, usual: float) -> bool:
        """Whether so many errors are beyond chance, for a node whose share is `usual`."""
        share = self.share
        ratio = self.errors * math.log(share / usual) + self.successes * math.log((1 - share) / (1 - usual))
        return share > usual and ratio > _SIGNIFICANT


@dataclass(frozen=True)
class Health:
    status: Status = "healthy"
    tally: Counts = Counts()
    """Since the last verdict."""
    record: Counts = Counts()
    """Over a longer time."""
    failing_since: float | None = None
    trial_at: float = 0.0

    @property
    def is_in_service(self) -> bool:
        return self.status in ("healthy", "unreliable")

    @property
    def mostly_fails(self) -> bool:
        return self.tally.errors >= _ERRORS_TO_FAIL and self.tally.share >= _FAILING_SHARE


def review(
    before: Mapping[str, Health], seen: Mapping[str, Counts | None], now: float, interval: float
) -> dict[str, Health]:
    """Each node's health after a window in which it had the counts `seen`; None if it was unreachable."""
    health = {name: _counted(before.get(name, Health()), counts or Counts()) for name, counts in seen.items()}
    peers = [each for name, each in health.items() if each.is_in_service and seen[name] is not None]
    # The lowest tally alone could be low by luck, and the lowest record is slow to show that all now fail.
    best = max(
        min((each.tally.share for each in peers), default=_FAILING_SHARE),
        min((each.record.share for each in peers), default=_FAILING_SHARE),
    )
    usual = sorted(each.record.share for each in peers)[(len(peers) - 1) // 2] if peers else _FAILING_SHARE

    def failed(node: Health) -> Health:
        since = now if node.failing_since is None else node.failing_since
        pause = min(max(_PAUSE_PART * (now - since), _PAUSES[0], 2 * interval), max(_PAUSES[1], 4 * interval))
        return Health("failing", failing_since=since, trial_at=now + pause)

    def verdict(node: Health, is_reachable: bool) -> Health:
        if node.status == "failing":
            is_due = is_reachable and now >= node.trial_at
            return Health("on trial", failing_since=node.failing_since) if is_due else node
        if not is_reachable or (node.mostly_fails and node.tally.exceeds(best)):
            return failed(node)
        if node.status == "on trial":
            if node.tally.errors >= _ERRORS_TO_FAIL_A_TRIAL and node.tally.share >= _FAILING_SHARE:
                return failed(node)
            return Health() if node.tally.successes >= _SUCCESSES_TO_PASS else node
        excess = node.record.share - usual
        if node.status == "unreliable":
            return replace(node, status="healthy") if excess < _UNRELIABLE_EXCESS / 2 else node
        is_unreliable = excess > _UNRELIABLE_EXCESS and node.record.exceeds(usual)
        return replace(node, status="unreliable") if is_unreliable else node

    return {name: verdict(node, seen[name] is not None) for name, node in health.items()}


def have_begun_to_fail(errors: Floats, successes: Floats) -> Flags:
    """Which nodes fail nearly all of these latest jobs, while the others fail few."""
    is_failing = (errors >= _ERRORS_TO_FAIL) & (errors > _CLEAR_ODDS * successes)
    return (
        is_failing
        & (successes[~is_failing].sum() >= _CLEAR_ODDS * errors[~is_failing].sum())
        & ~is_failing.all()
    )


def _counted(node: Health, counts: Counts) -> Health:
    is_settled = node.is_in_service and node.tally.successes >= _SUCCESSES_TO_PASS
    tally = counts if is_settled else node.tally.plus(counts)
    return replace(node, tally=tally, record=node.record.plus(counts, _KEPT_EACH_WINDOW))
