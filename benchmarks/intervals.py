"""Judging many confidence intervals at once."""

from scipy.stats import binom

# The chance that a program whose intervals are all honest still reports a miss.
FALSE_ALARM = 0.01


def fewest_to_hold(count: int, *, checks: int, level: float = 0.95) -> int:
    """Of `count` intervals at that level, if the program makes so many `checks` (Bonferroni's correction)."""
    return int(binom.ppf(FALSE_ALARM / checks, count, level))
