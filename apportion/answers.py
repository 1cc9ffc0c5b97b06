"""The answers. Each has the fields of the HTTP answer, in the system's `time_unit`, and prints as tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, TypeAdapter

import app.export
import app.reading.incidents
import solver.report
from app.cli.report_view import node_name
from app.reading import system_document
from app.reading.requests.answer import Check
from apportion.display import Displayed
from apportion.frames import frame_of
from apportion.inputs import ReadSystem
from optimise.planning.headroom import Headroom as PlainHeadroom
from optimise.planning.headroom import NoHeadroom as PlainNoHeadroom
from optimise.planning.sweep import RefusedPoint, SolvedPoint
from optimise.planning.sweep import Sweep as PlainSweep
from optimise.recommendation import Recommendation as PlainRecommendation
from solver.report import as_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(Displayed, solver.report.Report):
    """How a system behaves at one set of weights."""

    _view = "evaluate"

    rate_unit: str | None = None
    """The unit in which rates are printed, where the user's differs from `time_unit`."""

    @property
    def weights(self) -> dict[str, float]:
        """By NODE, or STAGE.NODE. Those of a stage sum to 1."""
        return {node_name(vars(node)): node.weight for node in self.nodes}

    def to_frame(self) -> "DataFrame":
        """A row for each node. It needs pandas. `attrs["units"]` has the unit of each column."""
        return frame_of(self.to_dict()["nodes"], self.time_unit, self.currency)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Each node's weight and load, on a new figure or on an empty one such as `pyplot.figure()`."""
        from apportion.plots import report_figure

        return report_figure(self.to_dict(), figure)


@dataclass(frozen=True, kw_only=True, repr=False)
class Recommendation(Report, PlainRecommendation):
    """The best rule and weights, their report, and the other set-ups that were tried."""

    _view = "recommend"

    configuration: str | None = None
    """If a `format` was given."""
    diff: str | None = None
    """With `emit` file or diff: the edit of `config`. None if no edit is safe."""
    encoding: str | None = None
    """What to save `configuration` in, if not UTF-8."""

    def alternatives_frame(self) -> "DataFrame":
        """A row for each rule at each set of weights. It needs pandas."""
        return frame_of(self.to_dict()["alternatives"], self.time_unit, self.currency)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The mean and p99 of each alternative, on a new figure or on an empty one."""
        from apportion.plots import recommendation_figure

        return recommendation_figure(self.to_dict(), figure)


@dataclass(frozen=True, kw_only=True, repr=False)
class Headroom(Report, PlainHeadroom):
    """The highest `arrival_rate` that meets the target, and the report at that rate."""

    _view = "headroom"


@dataclass(frozen=True, kw_only=True, repr=False)
class NoHeadroom(Displayed, PlainNoHeadroom):
    """No one arrival rate is the highest; `detail` says why."""

    _view = "headroom"

    rate_unit: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Sweep(Displayed, PlainSweep):
    """Each of `points` is a report with its `value`, or a dict with the `code` and `detail` of a refusal."""

    _view = "sweep"

    points: list[Annotated[SolvedPoint | RefusedPoint, Field(union_mode="left_to_right")]]
    rate_unit: str | None = None

    def to_frame(self) -> "DataFrame":
        """A row for each point, with a column for each node's weight. It needs pandas."""
        figures = ("mean_response_time", "half_width_95", "percentiles", "throughput", "loss_probability")
        points = self.to_dict()["points"]
        rows = (
            {self.vary: point["value"]}
            | {
                name: point[name]
                for name in (*figures, "cost", "margin", "method", "code", "detail")
                if name in point
            }
            | {
                "weight": {node_name(node): node["weight"] for node in point["nodes"]}
                if "code" not in point
                else {}
            }
            for point in points
        )
        solved: dict[str, Any] = next((point for point in points if "code" not in point), {})
        return frame_of(rows, solved.get("time_unit"), solved.get("currency"))

    def plot(self, figure: "Figure | None" = None, *, log: bool = False) -> "Figure":
        """Response times, any lost jobs and any best weights, on a new figure or on an empty one."""
        from apportion.plots import sweep_figure

        return sweep_figure(self.to_dict(), figure, log=log)


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Displayed, app.reading.incidents.Estimate):
    """Each node's failure figures, from an incident log."""

    _view = "estimate"

    def to_frame(self) -> "DataFrame":
        """A row for each node. It needs pandas."""
        return frame_of(self.to_dict()["nodes"], self.time_unit)


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Displayed):
    """A system that was fitted to a request log."""

    _view = "fit"

    system: ReadSystem
    """It carries the warnings into every answer about it."""
    check: Check
    """The log's own figures beside the system's, in seconds."""
    warnings: list[str]
    yaml: str
    """The system as a commented file."""

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """From the JSON answer, as `to_dict` and the HTTP service give it."""
        check = TypeAdapter(Check).validate_python(document["check"])
        return cls(
            system=ReadSystem.of(document), check=check, warnings=document["warnings"], yaml=document["yaml"]
        )

    def to_dict(self) -> dict[str, Any]:
        """The HTTP answer, in plain JSON values."""
        system, check = system_document(self.system), as_json(self.check)
        return {"system": system, "check": check, "warnings": self.warnings, "yaml": self.yaml}

    def to_frame(self) -> "DataFrame":
        """A row for each node. It needs pandas."""
        return frame_of(as_json(self.check.nodes), "s")


@dataclass(frozen=True, repr=False)
class Export(app.export.Export):
    """A balancer's configuration. It prints as its `text`."""

    def __repr__(self) -> str:
        return self.text
