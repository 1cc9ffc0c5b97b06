"""The best rule and weights among those that one balancer has, with its configuration."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, islice
from typing import Any

import optimise.recommendation
from app.balancers.answer import Format
from app.balancers.behaviour import as_written
from app.balancers.exporting import check_exportable, configuration
from app.balancers.formats import target_of
from app.balancers.haproxy.writing import HAPROXY
from app.balancers.rounding.choice import Rounded, nearest_weights
from optimise.limits import Limits
from optimise.recommendation import Recommendation
from solver.errors import Invalid
from solver.margin import SURGE
from solver.system import System


@dataclass(frozen=True, kw_only=True)
class ConfiguredRecommendation(Recommendation):
    configuration: str | None = None
    """With `format`. The figures are those of this configuration."""


def recommend(
    system: System,
    *,
    format: Format | None = None,
    balancer: Format | None = None,
    name: str | None = None,
    health_path: str | None = None,
    retry_posts: bool = True,
    surge: float = SURGE,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    warnings: Sequence[str] = (),
    **options: Any,
) -> ConfiguredRecommendation:
    """Compares the balancer's rules at whole-number weights.

    With `format`, each rule is taken as its configuration would be written. Without, the checks and retries
    stay as described, and the system's own rule competes too, so that the advice is never worse than it.

    Args:
        system: The system as described.
        format: The balancer to compare the rules of, and to write the configuration for.
        balancer: Without `format`, the balancer to compare the rules of; by default the system's own.
        surge: The factor on the traffic at which the advice must still be safe.
        warnings: The reader's, which go into the answer and its configuration.

    The other arguments are those of `app.export.export` and `optimise.optimise`, and so are the errors.
    """
    balancer = format or balancer or _own_balancer(system)
    target = target_of(balancer)
    if format:
        first_rule = next(iter(target.rules))
        check_exportable(
            system.with_pool_fields(dispatch=first_rule), format=format, name=name, health_path=health_path
        )
    elif name or health_path:
        raise Invalid(
            "The options name and health_path describe a configuration. Give format too.", field="format"
        )
    if target.variant:
        system = system.with_pool_fields(balancer=target.variant)
    limits = Limits(max_load=max_load, survive=survive, min_share=min_share)
    # random is also what a system has that names no rule.
    own_rules = [stage.dispatch for stage in system.stages if stage.dispatch != "random" and not format]

    def rounded(each: System) -> list[int]:
        # HAProxy has every rule that another balancer lacks.
        holder = target if each.stages[0].dispatch in target.rules else HAPROXY
        return list(chain(*nearest_weights(each, holder, limits)))

    found = optimise.recommendation.recommend(
        system,
        rules=tuple(dict.fromkeys([*target.rules, *own_rules])),
        surge=surge,
        as_written=lambda each: as_written(each, target) if format else each,
        rounded=rounded,
        max_load=max_load,
        survive=survive,
        min_share=min_share,
        **options,
    )
    parts = {part.name: getattr(found, part.name) for part in fields(found)}
    answer = replace(ConfiguredRecommendation(**parts), warnings=[*warnings, *found.warnings])
    if format is None:
        return answer
    remaining = map(round, found.chosen.weights)
    written = configuration(
        system.with_pool_fields(dispatch=found.dispatch),
        Rounded([list(islice(remaining, len(stage.nodes))) for stage in system.stages], found),
        format=format,
        name=name,
        health_path=health_path,
        retry_posts=retry_posts,
        warnings=answer.warnings,
    )
    return replace(answer, configuration=written.text, warnings=written.warnings)


def _own_balancer(system: System) -> Format:
    first, *others = dict.fromkeys(stage.balancer for stage in system.stages)
    if others:
        raise Invalid(
            "The stages have different balancers. Choose one with balancer or format.", field="balancer"
        )
    return first
