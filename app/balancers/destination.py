"""Where the advice goes: nowhere, or into a configuration that is written from scratch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from app.balancers import comments
from app.balancers.answer import Emit, Export
from app.balancers.behaviour import as_written, differences, needs_of
from app.balancers.pools import Pool, address_warnings, pools_of, remark
from app.balancers.rounding.choice import Rounded
from app.balancers.target import Contents, Target, release
from app.reading.units import format_time
from solver.errors import Unsupported
from solver.system import Dispatch, Stage, System
from solver.wording import rate_text


@dataclass(frozen=True, kw_only=True)
class Writing:
    """The options that describe a configuration. docs/guides/export.md explains them."""

    name: str | None = None
    health_path: str | None = None
    retry_posts: bool | None = None
    balancer_version: str | None = None
    emit: Emit = "block"
    failover: bool = False


class Destination:
    """A balancer for which nothing is written, so that the checks and retries stay as described."""

    writes = False

    def __init__(self, system: System, target: Target, writing: Writing) -> None:
        if writing.retry_posts is not None:
            system = system.with_pool_fields(retry_posts=writing.retry_posts)
        self.system = system
        """The one to search on."""
        self.target, self.writing = target, writing
        self.warnings: list[str] = []
        self.rule_names: dict[Dispatch, str] = {}
        """What the user calls a rule, where that is not its name in the model."""

    @property
    def rules(self) -> list[Dispatch]:
        """The system's own rule competes too, so that the advice is never worse than it."""
        # A system that names no rule has the default one, which is no choice of the user's.
        own = (stage.dispatch for stage in self.system.stages if stage.dispatch != Stage.dispatch)
        return list(dict.fromkeys([*self.target.rules, *own]))

    @property
    def withheld(self) -> dict[Dispatch, str]:
        """Rules to show but not to choose, each with a clause that says why."""
        return self._too_new([stage.dispatch for stage in self.system.stages])

    def as_written(self, system: System) -> System:
        return system

    def check(self, system: System) -> None:
        """Makes every refusal that needs no weights, so that it can come before the search."""

    def write(self, system: System, rounded: Rounded, warnings: list[str]) -> Export | None:
        """Takes weights that are already rounded and evaluated. `warnings` come before the balancer's own."""
        return None

    def _too_new(self, in_use: list[Dispatch]) -> dict[Dispatch, str]:
        versions = self.target.versions
        known = max(map(release, [self.writing.balancer_version, *map(versions.get, in_use)]))
        return {
            rule: f"needs {self.target.title} {version} or later; set balancer_version to allow it"
            for rule, version in versions.items()
            if release(version) > known
        }

    def _check_version(self, system: System) -> None:
        given = self.writing.balancer_version
        for stage in system.stages if given else ():
            if release(needed := self.target.versions.get(stage.dispatch)) > release(given):
                raise Unsupported(
                    f"The rule {stage.dispatch} needs {self.target.title} {needed} or later, and "
                    f"balancer_version is {given}. Choose another dispatch.",
                    field="dispatch",
                )

    def _version_warnings(self, system: System) -> Iterator[str]:
        for stage in () if self.writing.balancer_version else system.stages:
            if needed := self.target.versions.get(stage.dispatch):
                yield f"The rule {stage.dispatch} needs {self.target.title} {needed} or later."


class NewFile(Destination):
    """A pool with the checks, retries and limits that the system describes."""

    writes = True

    @property
    def rules(self) -> list[Dispatch]:
        return list(self.target.rules)

    @property
    def least_share(self) -> float | None:
        """That a search may give a node, unless the user sets one."""
        return None

    def unweighted(self, system: System) -> System:
        """Without any weights that a search must not start from."""
        return system

    def as_written(self, system: System) -> System:
        return as_written(system, self.target)

    def check(self, system: System) -> None:
        self._check_version(system)
        self._pools(system)

    def write(self, system: System, rounded: Rounded, warnings: list[str]) -> Export:
        target = self.target
        pools = [
            (pool, target.rules[pool.needs.stage.dispatch].as_written(weights))
            for pool, weights in zip(self._pools(system), rounded.weights, strict=True)
        ]
        said = [
            *warnings,
            *self._version_warnings(system),
            *differences(system, self.as_written(system), target),
        ]
        for pool, weights in pools:
            said += address_warnings(pool, dns=target.is_dns) if target.needs_addresses else ()
            said += [*_trickle_warnings(pool, weights, target), *target.caveats(pool, weights)]
        said = list(dict.fromkeys(said))
        return Export(
            text=target.write(Contents(pools, list(figures(system, rounded)), said)),
            media_type=target.media_type,
            warnings=said,
            weights=[weight for _, weights in pools for weight in weights],
            report=rounded.report,
        )

    def _pools(self, system: System) -> list[Pool]:
        pools = pools_of(
            needs_of(system, self.target),
            self.writing.name,
            self.writing.health_path,
            dns=self.target.is_dns,
            name_pattern=self.target.name_pattern,
        )
        self.target.check(pools)
        return pools


def figures(system: System, rounded: Rounded) -> Iterator[str]:
    """The sentences that head a configuration."""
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


def _trickle_warnings(pool: Pool, weights: list[int], target: Target) -> Iterator[str]:
    """A weight of 1 among a million is all that such a rule has for a standby."""
    rule = pool.needs.stage.dispatch
    if not target.rules[rule].has_standbys and max(weights) >= 100_000:
        lightest = [each for each, weight in zip(pool.backends, weights, strict=True) if weight == 1]
        yield from remark(
            f"{target.title} has no standbys under {rule}, so a trickle of jobs is sent", lightest
        )
