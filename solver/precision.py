"""What floating point can resolve, and what is said when it cannot."""

from collections.abc import Sequence

from solver.errors import Invalid, Unsupported

# Relative errors.
ROUNDING_TO_MENTION, ROUNDING_TO_REFUSE = 1e-6, 1e-3
# Tails are inverted to about 1e-10, which leaves four digits at these ends.
RESOLVED_PERCENTILES = 0.0001, 99.9999


def beyond_precision() -> Unsupported:
    return Unsupported(
        "The time scales are too far apart, or a queue is too near saturation, for floating point to "
        "solve it. Check the units of the rates, or lower the load."
    )


def rounding_warnings(rounding: float) -> list[str]:
    """None if this relative error is negligible. Refuses the answer if it is too large."""
    if not rounding < ROUNDING_TO_REFUSE:
        raise beyond_precision()
    if rounding <= ROUNDING_TO_MENTION:
        return []
    return [f"The time scales are so far apart that rounding may reach {rounding:.0e} of the answer."]


def check_percentiles(
    percentiles: Sequence[float], resolved: tuple[float, float] = RESOLVED_PERCENTILES
) -> None:
    for percent in percentiles:
        if not 0 < percent < 100:
            raise Invalid(
                f"A percentile must be above 0 and below 100, not {percent:g}.", field="percentiles"
            )
        if not resolved[0] <= percent <= resolved[1]:
            raise Unsupported(
                f"Percentiles are resolved from {resolved[0]:g} to {resolved[1]:g}, not at {percent:.12g}. "
                "Ask for a milder one.",
                field="percentiles",
            )
