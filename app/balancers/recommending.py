"""The best rule and weights among those that one balancer has, with its configuration."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain, islice
from typing import Any

import optimise.recommendation
from app.balancers.answer import Export, Format
from app.balancers.destination import Destination, Writing
from app.balancers.exporting import destination_for
from app.balancers.formats import target_of
from app.balancers.gateway import recommending as gateway
from app.balancers.haproxy.writing import HAPROXY
from app.balancers.in_place import InPlace
from app.balancers.rounding.choice import Rounded, nearest_weights
from optimise.limits import Limits
from optimise.recommendation import Recommendation
from solver.system import Dispatch, System

# What the backups change. The rest of a report is of the search, which leaves them out.
_OF_THE_POOL = (
    *("mean_response_time", "half_width_95", "percentiles", "throughput", "loss_probability"),
    *("loss_by_cause", "method", "error_estimate", "margin", "nodes", "run", "cost"),
)


@dataclass(frozen=True, kw_only=True)
class ConfiguredRecommendation(Recommendation):
    configuration: str | None = field(default=None, repr=False)
    """With `format` or `emit`. The figures are those of this configuration."""
    diff: str | None = field(default=None, repr=False)
    encoding: str | None = None
    """As in an `Export`."""


def recommend(
    system: System,
    *,
    format: Format | None = None,
    balancer: Format | None = None,
    name: str | None = None,
    health_path: str | None = None,
    retry_posts: bool | None = None,
    balancer_version: str | None = None,
    **options: Any,
) -> ConfiguredRecommendation:
    """Compares the balancer's rules at whole-number weights.

    With `format`, each rule is taken as its configuration would be written. Without, the checks and retries
    stay as described, and the system's own rule competes too, so that the advice is never worse than it.

    Args:
        system: The system as described.
        format: The balancer to compare the rules of, and to write the configuration for.
        balancer: Without `format`, the balancer to compare the rules of; by default the system's own.

    The other arguments are those of `app.export.export` and `optimise.recommendation.recommend`, and so are
    the errors.
    """
    writing = Writing(
        name=name, health_path=health_path, retry_posts=retry_posts, balancer_version=balancer_version
    )
    return recommend_for(destination_for(system, format, balancer, writing), **options)


def recommend_for(
    destination: Destination,
    *,
    more_rules: Sequence[Dispatch] = (),
    warnings: Sequence[str] = (),
    **options: Any,
) -> ConfiguredRecommendation:
    """As `recommend`. `more_rules` compete beside the balancer's."""
    target = destination.target
    system = destination.at_current_weights() if isinstance(destination, InPlace) else destination.system
    destination.check(system.with_pool_fields(dispatch=destination.rules[0]))
    limits = Limits(**{part.name: options[part.name] for part in fields(Limits) if part.name in options})

    def rounded(each: System) -> list[int]:
        dispatch = each.stages[0].dispatch
        holders = (target, HAPROXY, target_of("nginx"))
        return list(
            chain(*nearest_weights(each, next(one for one in holders if dispatch in one.rules), limits))
        )

    if target.has_services:
        found = gateway.recommend(destination, warnings=warnings, **options)
    else:
        found = optimise.recommendation.recommend(
            system,
            rules=tuple(dict.fromkeys([*destination.rules, *more_rules])),
            withheld=destination.withheld,
            rule_names=destination.rule_names,
            as_written=destination.as_written,
            rounded=rounded,
            warnings=warnings,
            **options,
        )
    answer = ConfiguredRecommendation(**{part.name: getattr(found, part.name) for part in fields(found)})
    remaining = map(round, found.chosen.weights)
    written = destination.write(
        system if target.has_services else system.with_pool_fields(dispatch=found.dispatch),
        Rounded([list(islice(remaining, len(stage.nodes))) for stage in system.stages], found),
        answer.warnings,
    )
    if written is None:
        return answer
    if isinstance(destination, InPlace) and destination.backups:
        answer = _with_backups(answer, written)
    text = written.text if destination.writes else None
    return replace(
        answer, configuration=text, diff=written.diff, encoding=written.encoding, warnings=written.warnings
    )


def _with_backups(answer: ConfiguredRecommendation, written: Export) -> ConfiguredRecommendation:
    if written.report is None:
        return answer

    def padded(weights: list[float]) -> list[float]:
        remaining = iter(weights)
        return [next(remaining) if weight else 0 for weight in written.weights]

    rows = [replace(row, weights=padded(row.weights)) for row in answer.alternatives]
    return replace(
        answer, alternatives=rows, **{name: getattr(written.report, name) for name in _OF_THE_POOL}
    )
