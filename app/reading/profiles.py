"""A system's load profile."""

from app.reading.rates import Rates
from app.reading.schema import PeriodDocument
from solver.errors import ApportionError
from solver.system import Period


def read_profile(given: list[PeriodDocument], rates: Rates) -> tuple[Period, ...]:
    """The periods, with durations in the system's unit. Refuses a bad value, naming its place."""
    # A long profile repeats a few durations, and reading a unit is the slow part.
    durations: dict[float | str, float] = {}
    periods = []
    for index, entry in enumerate(given):
        if entry.duration not in durations:
            durations[entry.duration] = rates.time(("load_profile", index, "duration"), entry.duration)
        where, factor = ("load_profile", index, "factor"), entry.factor
        if isinstance(factor, str) or factor <= 0:
            factor = rates.amount(where, factor, "share")
        try:
            periods.append(Period(durations[entry.duration], float(factor)))
        except ApportionError as error:
            raise rates.source.refusal(where, "is too far from 1 for floating point.", type(error)) from None
    return tuple(periods)
