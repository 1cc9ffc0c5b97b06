"""From an optimised report to a balancer's configuration."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from app.balancers import comments
from app.balancers.answer import Export, Format
from app.balancers.behaviour import as_written, differences, needs_of
from app.balancers.formats import target_of
from app.balancers.pools import Pool, address_warnings, pools_of, remark
from app.balancers.rounding.choice import Rounded, best_rounding
from app.balancers.target import Contents, Target
from app.reading.units import format_time
from optimise.limits import Limits
from optimise.request import Request
from optimise.weights import as_reported
from solver.interface import Question
from solver.margin import with_margin
from solver.methods import METHODS, choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.system import System
from solver.wording import rate_text

# The share by which rounding may worsen the result without a warning.
_NOTICEABLE = 0.01


def check_exportable(
    system: System, *, format: Format, name: str | None = None, health_path: str | None = None
) -> None:
    """Make every refusal of `export` that needs no weights, so that it can come before the search."""
    _pools(system, target_of(format), name, health_path)


def written_system(system: System, *, format: Format) -> System:
    """The system as it behaves behind the configuration. Every stated figure is of this one.

    Raises:
        Unsupported: The balancer does not have the system's rule.
    """
    return as_written(system, target_of(format))


def system_to_optimise(system: System, *, format: Format, method: str = "auto") -> System:
    """The written system, or one near it that need not be simulated. Its report is the one to `export`.

    Where round robin is written in place of a random draw, the draw's best weights serve it nearly as well,
    and come without noise. An analytic `method` is also given the described retries if it cannot model the
    written ones.

    Raises:
        Unsupported: The balancer does not have the system's rule.
    """
    written = written_system(system, format=format)
    pairs = list(zip(system.stages, written.stages, strict=True))
    drawn = replace(written, stages=tuple(replace(after, dispatch=stage.dispatch) for stage, after in pairs))
    if method == "auto":
        return written if choose_method(drawn, Question()).name == "simulation" else drawn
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
    method: str = "auto",
    tolerance: float = 1e-3,
    seed: int = 0,
    precision: float = 0.01,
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
        retry_posts: Whether the system's retries cover a POST that a node may have acted on.

    The other arguments are those of `optimise.optimise`. The rounded weights keep its limits.

    Raises:
        Invalid: A name, path or address could be taken for configuration.
        Unsupported: The balancer lacks the rule, or cannot hold the nodes.
        Infeasible: No weights in the balancer's range keep the limits.
    """
    check_exportable(system, format=format, name=name, health_path=health_path)
    target = target_of(format)
    weights = _wanted_weights(system, report)
    wanted = as_written(system, target).with_weights(weights)
    request = Request(
        method=method if _can_model(method, wanted) else "auto",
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
    searched = system_to_optimise(system, format=format, method=method).with_weights(weights)
    rounded = best_rounding(wanted, searched, target, request, report)
    warnings = [
        *_rounding_warnings(rounded, target, max_loss),
        *(rounded.report.warnings if rounded.report else ()),
        *_carried_warnings(system, wanted, report, rounded),
    ]
    if request.method != method:
        warnings.append(f"The method {method} cannot model what is written, so it chose only the weights.")
    return configuration(
        system,
        rounded,
        format=format,
        name=name,
        health_path=health_path,
        retry_posts=retry_posts,
        warnings=warnings,
    )


def configuration(
    system: System,
    rounded: Rounded,
    *,
    format: Format,
    name: str | None,
    health_path: str | None,
    retry_posts: bool = True,
    warnings: list[str],
) -> Export:
    """Writes weights that are already rounded and evaluated. `warnings` come before the balancer's own."""
    target = target_of(format)
    pools = [
        (pool, target.rules[pool.needs.stage.dispatch].as_written(weights))
        for pool, weights in zip(
            _pools(system, target, name, health_path, retry_posts), rounded.weights, strict=True
        )
    ]
    said = [*warnings, *differences(system, as_written(system, target), target)]
    for pool, weights in pools:
        said += address_warnings(pool, dns=target.is_dns) if target.needs_addresses else ()
        said += [*_trickle_warnings(pool, weights, target), *target.caveats(pool, weights)]
    said = list(dict.fromkeys(said))
    return Export(
        text=target.write(Contents(pools, list(_figures(system, rounded)), said)),
        media_type=target.media_type,
        warnings=said,
        weights=[weight for _, weights in pools for weight in weights],
        report=rounded.report,
    )


def _pools(
    system: System, target: Target, name: str | None, health_path: str | None, retry_posts: bool = True
) -> list[Pool]:
    pools = pools_of(
        needs_of(system, target),
        name,
        health_path,
        retry_posts=retry_posts,
        dns=target.is_dns,
        name_pattern=target.name_pattern,
    )
    target.check(pools)
    return pools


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


def _figures(system: System, rounded: Rounded) -> Iterator[str]:
    time, report, before = partial(format_time, time_unit=system.time_unit), rounded.report, rounded.before
    arriving = rate_text(float(system.outside_rates.sum()), system.time_unit)
    aside = f" ({time(before.mean_response_time)} before rounding)" if before else ""
    if report is None:
        yield f"Mean response time: unbounded at these weights{aside}."
        yield f"{comments.SIGNATURE} for jobs arriving at {arriving}."
        return
    if report.half_width_95 is not None:
        aside = f" (95% interval: {report.half_width_95 / report.mean_response_time:.1%} either way)"
    yield f"Mean response time: {time(report.mean_response_time)}{aside}."
    if report.percentiles:
        yield ", ".join(f"{key}: {time(value)}" for key, value in report.percentiles.items()) + "."
    if report.loss_probability:
        aside = f" ({before.loss_probability:.3g} before rounding)" if before else ""
        yield f"Share of jobs lost: {report.loss_probability:.3g}{aside}."
    yield f"{comments.SIGNATURE} for jobs arriving at {arriving}, by the method {report.method}."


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


def _trickle_warnings(pool: Pool, weights: list[int], target: Target) -> Iterator[str]:
    """A weight of 1 among a million is all that such a rule has for a standby."""
    rule = pool.needs.stage.dispatch
    if not target.rules[rule].has_standbys and max(weights) >= 100_000:
        lightest = [each for each, weight in zip(pool.backends, weights, strict=True) if weight == 1]
        yield from remark(
            f"{target.title} has no standbys under {rule}, so a trickle of jobs is sent", lightest
        )
