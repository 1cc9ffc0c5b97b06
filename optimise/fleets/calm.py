"""Simulating a pool with no outages, and adding what the analysis says that they change.

Sampling rare outages is most of the cost of a simulation. Where they move the objective little, the
difference that they make is taken from the analysis, whose error in a small difference is smaller still.
"""

from dataclasses import dataclass, replace

from optimise.fleets.goal import Goal
from solver.balanced.analysis import Analysis, obstacle
from solver.balanced.answer import Estimate
from solver.report import Losses, Report, percentile_name
from solver.system import System

# The most that outages may add to the mean, a percentile and the loss, as shares of what is allowed.
_MILD_MEAN, _MILD_TAIL, _MILD_LOSS = 0.03, 0.1, 0.1
# The share of its own size by which the difference may be out.
_DOUBT = 0.35
_NOTE = "Outages and slow spells were not simulated. What they change was added from an analysis."


def has_outages(system: System) -> bool:
    """Or slow spells."""
    return bool(system.shared_failures) or any(node.fails or node.degraded for node in system.nodes)


@dataclass(frozen=True)
class Calm:
    system: System
    """With no outages and no slow spells."""
    whole: System
    troubled: Estimate
    untroubled: Estimate
    is_enough: bool
    """Whether the outages matter so little that they can be left to the analysis."""

    @classmethod
    def of(cls, system: System, goal: Goal) -> "Calm | None":
        """None if there are no outages, or the analysis cannot judge them."""
        measure, percents = goal.request.measure, goal.request.reported_percentiles
        if not has_outages(system) or obstacle(system):
            return None
        stage, analysis = system.stages[0], Analysis(system)
        troubled, untroubled = (analysis.at(stage.weights, percents, outages=each) for each in (True, False))
        if not troubled.is_stable:
            return None
        is_enough = measure != "loss" and troubled.loss - untroubled.loss <= _MILD_LOSS * goal.max_loss
        if isinstance(measure, str):
            is_enough &= abs(troubled.mean - untroubled.mean) <= _MILD_MEAN * goal.target
        else:
            is_enough &= (
                abs(troubled.percentiles[measure] - untroubled.percentiles[measure])
                <= _MILD_TAIL * goal.target
            )
        nodes = tuple(replace(node, failure_rate=0.0, degraded=None) for node in stage.nodes)
        calm = replace(system, stages=(replace(stage, nodes=nodes),), shared_failures=())
        return cls(calm, system, troubled, untroubled, is_enough)

    def with_outages(self, report: Report) -> Report:
        """From the simulated report on `system`, that on the `whole`."""
        assert report.run is not None
        troubled, untroubled, run = self.troubled, self.untroubled, report.run
        slower = troubled.mean - untroubled.mean
        later = {
            percentile_name(at): each - untroubled.percentiles[at]
            for at, each in troubled.percentiles.items()
        }
        causes = {
            cause: part + max(vars(troubled.losses)[cause] - vars(untroubled.losses)[cause], 0.0)
            for cause, part in vars(report.loss_by_cause).items()
        }
        lost = sum(causes.values()) - report.loss_probability
        moved = troubled.throughputs - untroubled.throughputs
        nodes = [
            replace(each, availability=node.availability, throughput=max(each.throughput + float(more), 0.0))
            for each, node, more in zip(report.nodes, self.whole.nodes, moved, strict=True)
        ]
        widths = {
            name: width + _DOUBT * abs(later[name])
            for name, width in (run.percentile_half_widths_95 or {}).items()
        }
        mean, half_width = (
            report.mean_response_time + slower,
            (report.half_width_95 or 0.0) + _DOUBT * abs(slower),
        )
        return replace(
            report,
            mean_response_time=mean,
            half_width_95=half_width,
            error_estimate=None if report.error_estimate is None else half_width / mean,
            percentiles={name: each + later[name] for name, each in (report.percentiles or {}).items()}
            or None,
            throughput=sum(node.throughput for node in nodes),
            loss_probability=sum(causes.values()),
            loss_by_cause=Losses(**causes),
            nodes=nodes,
            margin=None,
            run=replace(
                run,
                loss_half_width_95=run.loss_half_width_95 + _DOUBT * abs(lost),
                percentile_half_widths_95=widths or None,
                approximations=[*(run.approximations or ()), _NOTE],
            ),
        )
