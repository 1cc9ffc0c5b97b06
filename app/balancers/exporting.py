"""From an optimised report to a balancer's configuration."""

import re
from collections.abc import Iterator
from dataclasses import replace

from app.balancers.answer import Export, Format
from app.balancers.behaviour import as_written
from app.balancers.destination import Destination, NewFile, Writing
from app.balancers.formats import target_of
from app.balancers.rounding.choice import Rounded, best_rounding
from app.balancers.target import UNWEIGHTED, Target
from optimise.limits import Limits
from optimise.request import Request
from optimise.weights import as_reported
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import Invalid
from solver.interface import Question
from solver.margin import with_margin
from solver.methods import METHODS, choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.simulation.method import SIMULATION
from solver.system import System

# The share by which rounding may worsen the result without a warning.
_NOTICEABLE = 0.01


def check_exportable(
    system: System, *, format: Format, name: str | None = None, health_path: str | None = None
) -> None:
    """Make every refusal of `export` that needs no weights, so that it can come before the search."""
    NewFile(system, target_of(format), Writing(name=name, health_path=health_path)).check(system)


def written_system(system: System, *, format: Format) -> System:
    """The system as it behaves behind the configuration. Every stated figure is of this one.

    Raises:
        Unsupported: The balancer does not have the system's rule.
    """
    return as_written(system, target_of(format))


def system_to_optimise(system: System, *, format: Format, method: str = DEFAULT_METHOD) -> System:
    """The written system, or one near it that need not be simulated. Its report is the one to `export`.

    Where round robin is written in place of a random draw, the draw's best weights serve it nearly as well,
    and come without noise. An analytic `method` is also given the described retries if it cannot model the
    written ones.

    Raises:
        Unsupported: The balancer does not have the system's rule.
    """
    return searched_system(system, target_of(format), method)


def searched_system(system: System, target: Target, method: str) -> System:
    """As `system_to_optimise`."""
    written = as_written(system, target)
    pairs = list(zip(system.stages, written.stages, strict=True))
    drawn = replace(written, stages=tuple(replace(after, dispatch=stage.dispatch) for stage, after in pairs))
    if method == "auto":
        return written if choose_method(drawn, Question()) is SIMULATION else drawn
    if _can_model(method, written):
        return written
    stages = (replace(after, dispatch=stage.dispatch, retries=stage.retries) for stage, after in pairs)
    return replace(written, stages=tuple(stages))


def export(
    system: System,
    report: Report,
    *,
    format: Format,
    name: str | None = None,
    health_path: str | None = None,
    retry_posts: bool = True,
    balancer_version: str | None = None,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Export:
    """The configuration at the report's weights, rounded, with the figures of what is written.

    Args:
        system: The system as described.
        report: The optimised one, best of `system_to_optimise`. Its objective, percentiles and warnings
            are carried over.
        format: The balancer to write for.
        name: Of the upstream, backend, cluster, DNS record or model group.
        health_path: What HAProxy's and Envoy's checks ask for; by default /.
        retry_posts: False stops the retries of a POST that a node may have acted on.
        balancer_version: The balancer's release, such as 1.31. A rule that it lacks is refused.

    The other arguments are those of `optimise.optimise`. The rounded weights keep its limits.

    Raises:
        Invalid: A name, path or address could be taken for configuration.
        Unsupported: The balancer lacks the rule, or cannot hold the nodes.
        Infeasible: No weights in the balancer's range keep the limits.
    """
    writing = Writing(
        name=name,
        health_path=health_path,
        retry_posts=None if retry_posts else False,
        balancer_version=balancer_version,
    )
    destination = NewFile(system, target_of(format), writing)
    destination.check(destination.system)
    request = Request(
        method=method,
        tolerance=tolerance,
        percentiles=[float(key[1:]) for key in report.percentiles or ()],
        seed=seed,
        precision=precision,
        objective=report.search.objective if report.search else "mean",
        max_loss=max_loss,
        limits=Limits(max_load=max_load, survive=survive, min_share=min_share),
        mapper=mapper,
        progress=progress,
    )
    if destination.target.has_services:
        from app.balancers.gateway import advice as gateway

        return gateway.export(destination, request, [])
    return export_to(destination, report, request)


def export_to(destination: NewFile, report: Report, request: Request) -> Export:
    """As `export`, with the report on `searched_system`."""
    system, target, method = destination.system, destination.target, request.method
    weights = _wanted_weights(system, report)
    wanted = as_written(system, target).with_weights(weights)
    request = replace(request, method=method if _can_model(method, wanted) else "auto")
    searched = searched_system(system, target, method).with_weights(weights)
    rounded = best_rounding(wanted, searched, target, request, report)
    if all(target.rules[stage.dispatch] == UNWEIGHTED for stage in wanted.stages):
        rounded = replace(rounded, before=None, worsening=0.0)
    warnings = [
        *_rounding_warnings(rounded, target, request.max_loss),
        *(rounded.report.warnings if rounded.report else ()),
        *_carried_warnings(system, wanted, report, rounded),
    ]
    if request.method != method:
        warnings.append(f"The method {method} cannot model what is written, so it chose only the weights.")
    return destination.write(system, rounded, warnings)


def configuration(
    system: System,
    rounded: Rounded,
    *,
    format: Format,
    name: str | None,
    health_path: str | None,
    retry_posts: bool | None = None,
    warnings: list[str],
) -> Export:
    """Writes weights that are already rounded and evaluated. `warnings` come before the balancer's own."""
    writing = Writing(name=name, health_path=health_path, retry_posts=retry_posts)
    destination = NewFile(system, target_of(format), writing)
    return destination.write(destination.system, rounded, warnings)


def _can_model(method: str, system: System) -> bool:
    return method not in METHODS or not METHODS[method].lacks(system)


def _wanted_weights(system: System, report: Report) -> list[float]:
    """Of a table, a balancer can hold only the row for all nodes up."""
    wanted = []
    for stage in as_reported(system, report).stages:
        weights = stage.weights.tolist()
        for row in stage.routing_table:
            if not row.down and any(row.weights.values()):
                weights = [row.weights.get(node.name, 0.0) for node in stage.nodes]
        wanted += [weight / sum(weights) for weight in weights]
    return wanted


def _carried_warnings(system: System, wanted: System, report: Report, rounded: Rounded) -> list[str]:
    """The reader's and the search's. Those about the unrounded weights give way to the written ones'."""

    def kind(warning: str) -> str:
        return re.sub(r"[0-9][0-9.,e+-]*", "", warning)

    blank = replace(report, margin=None, warnings=[])
    of_weights = [with_margin(each, blank) for each in (as_reported(system, report), wanted)]
    evaluations = filter(None, [*of_weights, rounded.before, rounded.stand_in, rounded.report])
    stale = {kind(warning) for each in evaluations for warning in each.warnings}
    return [warning for warning in report.warnings if kind(warning) not in stale]


def _rounding_warnings(rounded: Rounded, target: Target, max_loss: float | None) -> Iterator[str]:
    if rounded.report is None:
        yield f"Do not use these weights: rounded for {target.title}, they overload a node."
        return
    if rounded.worsening > _NOTICEABLE:
        yield (
            f"The weights that {target.title} can hold are coarser than the best ones: the objective or loss "
            f"is {rounded.worsening:.1%} worse."
        )
    noise = rounded.report.run.loss_half_width_95 if rounded.report.run else 1e-9
    if max_loss is not None and rounded.report.loss_probability - noise > max_loss:
        yield f"As written, the share of jobs lost is above the max_loss of {max_loss:g}."


def destination_for(
    system: System, format: Format | None, balancer: Format | None, writing: Writing
) -> Destination:
    """For when there is no file of the user's to edit."""
    if not format and (writing.name or writing.health_path):
        raise Invalid(
            "The options name and health_path describe a configuration. Give format too.", field="format"
        )
    target = target_of(format or balancer or _own_balancer(system))
    if target.variant:
        system = system.with_pool_fields(balancer=target.variant)
    return (NewFile if format else Destination)(system, target, writing)


def _own_balancer(system: System) -> Format:
    first, *others = dict.fromkeys(stage.balancer for stage in system.stages)
    if others:
        raise Invalid(
            "The stages have different balancers. Choose one with balancer or format.", field="balancer"
        )
    return first
