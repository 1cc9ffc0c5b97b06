"""The question of the cheapest fleet, and its answer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from apportion.answers import Report
from apportion.asking import ask_for_document
from apportion.frames import frame_of
from apportion.inputs import SystemLike
from apportion.questions import Quantity
from optimise.fleets.answer import Cheapest as PlainCheapest

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, repr=False)
class Cheapest(Report, PlainCheapest):
    """The `counts` and weights that meet the target at the least `cost`, and their report."""

    _view = "cheapest"

    def frontier_frame(self) -> "DataFrame":
        """A row for each fleet of the frontier. It needs pandas."""
        return frame_of(self.to_dict()["frontier"], self.time_unit, self.currency)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The frontier of cost against the objective, on a new figure or on an empty one."""
        from apportion.plots import frontier_figure

        return frontier_figure(self.to_dict(), figure)


def cheapest(system: "SystemLike | None" = None, *, target: Quantity, **options: Any) -> Cheapest:
    """The counts and weights that meet a target at the least cost, under the system's own rule.

    Args:
        system: A `System`, or anything that `read` takes. Its nodes have a `cost` or a `cost_per_job`, and
            may have a `min_count` and a `max_count`.
        target: The most that the `objective` may be, such as "200ms".
        **options: Those of `/v1/cheapest`: `objective`, the limits of `optimise`, and `surge`, the multiple
            of the traffic at which the target and the limits must hold.

    Raises:
        Invalid: A price is missing.
        Infeasible: No fleet within the ranges will do; the fact `counts` is the one that comes nearest.
        ApportionError: As from `evaluate`.
    """
    return Cheapest.from_dict(ask_for_document("cheapest", system, options | {"target": target}))
