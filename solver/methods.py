"""The registry of methods, and the choice among them."""

import math
from collections.abc import Iterator

from solver.balanced.method import BALANCED
from solver.errors import Invalid, Unsupported
from solver.interface import Method, Question
from solver.network.methods import NETWORK_METHODS
from solver.pool.methods import POOL_METHODS
from solver.precision import check_percentiles
from solver.simulation.method import SIMULATION
from solver.system import System
from solver.wording import either

# `auto` takes the first that supports the system and suits it.
METHODS: dict[str, Method] = {
    method.name: method for method in (*POOL_METHODS, *NETWORK_METHODS, BALANCED, SIMULATION)
}


def choose_method(system: System, question: Question) -> Method:
    """The method asked for, or the one that `auto` takes. Nothing is solved.

    Raises:
        Invalid: The method is unknown, or a percentile is out of range.
        Unsupported: The method cannot answer this; the message names those that can.
    """
    if question.method not in ("auto", *METHODS):
        names = ", ".join(("auto", *METHODS))
        raise Invalid(f"method must be one of {names}, not {question.method!r}.", field="method")
    check_percentiles(question.percentiles)
    if question.method == "auto":
        suited = (method for method in _supporting(system) if method.suits(system, question))
        method = next(suited, SIMULATION)
    else:
        method = METHODS[question.method]
    for feature, place in method.lacks(system).items():
        able = [each.name for each in _supporting(system) if math.isfinite(each.cost(system))]
        raise Unsupported(
            f"The method {method.name} cannot model {feature.description}, as in {place}. "
            + (f"Use {either([*able, 'auto'])}." if able else "No method can."),
            field="method",
            feature=feature.field,
        )
    if question.queue_lengths and (not system.is_pool or method in (BALANCED, SIMULATION)):
        raise Unsupported(
            "Queue-length distributions come only from the analysis of a single pool under random dispatch. "
            "Leave out queue_lengths, or evaluate one stage alone.",
            field="queue_lengths",
        )
    return method


def _supporting(system: System) -> Iterator[Method]:
    return (method for method in METHODS.values() if not method.lacks(system))
