"""The operation that chooses a fleet."""

from app.operations.analysis import ANALYSIS
from app.operations.base import Context, Document, Operation, answer_with, chosen
from app.operations.files import given_system
from app.options.fleets import CheapestOptions
from app.reading.units import read_share, read_time
from optimise.limits import Limits
from optimise.request import Request


def cheapest(data: bytes, options: CheapestOptions, context: Context) -> Document:
    """Find the cheapest fleet and weights that meet a target."""
    # It loads on first use, so that other questions start quickly.
    from optimise.fleets.course import cheapest as find_cheapest

    system, warnings = given_system(data, options, context)
    if options.objective == "loss":
        target = read_share(options.target, name="target")
    else:
        target = read_time(options.target, system.time_unit, name="target")
    request = Request(
        **chosen(options, *ANALYSIS, "objective", "max_loss"),
        limits=Limits(**chosen(options, "max_load", "survive", "min_share")),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(find_cheapest(system, request, target=target, surge=options.surge), warnings)


OPERATIONS = (Operation("cheapest", CheapestOptions, cheapest),)
