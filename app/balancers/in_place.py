"""The advice as an edit of the user's own file. The figures are those of the file as it then reads."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import get_args

from app.balancers import comments, editing
from app.balancers.answer import Export
from app.balancers.behaviour import differences, needs_of
from app.balancers.configured import place_of
from app.balancers.destination import NewFile, Writing, figures
from app.balancers.formats import target_for
from app.balancers.needs import Needs
from app.balancers.own_failover import wanted_failover, with_own_failover
from app.balancers.pools import check_health_path
from app.balancers.reading import ConfigFile
from app.balancers.redaction import REDACTED
from app.balancers.rounding.choice import Rounded
from app.balancers.source import NoSafeEdit
from app.balancers.subsets import with_only, with_stage
from app.reading.text import listed
from app.reading.units import format_time
from optimise.reporting import bounded_report
from optimise.request import Request
from solver.errors import Unstable, Unsupported
from solver.evaluation import completed
from solver.methods import METHODS
from solver.model.dispatch import Rule, rule_named
from solver.report import Report
from solver.system import Dispatch, System

NOT_EDITED = "The file was not edited"
# A comparison that is only mentioned needs no finer simulation, and no smaller gain is mentioned.
_ROUGH = 0.03
_MOST_WEIGHTS_LISTED = 300


class InPlace(NewFile):
    """Only the rule and the weights change, unless `failover` or `retry_posts` asks for more.

    Args:
        system: As it was merged with the file.
        file: The user's.
        writing: The options.
        request: How to work out any further figures.
        writes: False if only the figures are wanted.
    """

    def __init__(
        self, system: System, file: ConfigFile, writing: Writing, request: Request, *, writes: bool = True
    ) -> None:
        check_health_path(writing.health_path)
        self.described, self.original, self.request, self.writes = system, file, request, writes
        self.index, self.positions = place_of(system, file.config)
        self.obstacle = file.config.obstacle or self._mismatch()
        self.base = file
        """The file with every change but the rule and the weights."""
        try:
            self.base = file if self.obstacle else self._with_settings(writing)
        except NoSafeEdit as refusal:
            self.obstacle = refusal.detail
        config = self.base.config
        super().__init__(system, target_for(config), writing)
        self.rule_names = {config.dispatch: config.sticky} if config.sticky else {}
        self.whole, self.warnings = with_own_failover(self.system, self.index, config, writing)
        """With the backups."""
        self.backups = [
            at for at, position in self.positions.items() if config.servers[position].state == "backup"
        ]
        if len(self.backups) == len(self.whole.stages[self.index].nodes):
            self.backups = []
        nodes = range(len(self.whole.stages[self.index].nodes))
        self.system = with_only(self.whole, self.index, [at for at in nodes if at not in self.backups])

    @property
    def withheld(self) -> dict[Dispatch, str]:
        config = self.base.config
        reasons = self._too_new([config.dispatch])
        for rule in self.rules:
            if reason := config.bar_to(rule):
                reasons[rule] = reason
            elif self._rule(rule).holds_jobs and not self._limits_are_servers():
                reasons[rule] = "needs each server's maxconn to be the number of jobs that it serves at once"
        reasons.pop(config.dispatch, None)
        return reasons

    def at_current_weights(self) -> System:
        """With the rule and the weights that the file has, whatever the system file says."""
        config, stage = self.base.config, self.system.stages[self.index]
        if self.target.has_services:
            return self.system
        if not config.is_rule_modelled:
            # No row may pass for the set-up in use, so the system is given a rule that is not compared.
            other = next(rule for rule in get_args(Dispatch) if rule not in self.rules)
            return self.unweighted(with_stage(self.system, self.index, replace(stage, dispatch=other)))
        if not self._mismatch():
            stage = stage.with_weights(config.servers[position].weight for position in self._active())
        return with_stage(self.system, self.index, replace(stage, dispatch=config.dispatch))

    @property
    def least_share(self) -> float | None:
        """No server is made a standby. Under a rule that counts jobs, even the lightest gets many of them."""
        stage = self.as_written(self.system).stages[self.index]
        rule = self._rule(stage.dispatch)
        if not rule.counts_jobs or rule.weights_are_order:
            return None
        return 1 / (max(self.target.rules[stage.dispatch].highest, 2) * max(len(self.system.nodes), 2))

    def unweighted(self, system: System) -> System:
        """A search that cannot start from the file's weights gives the same edit however often it is made."""
        stage = system.stages[self.index]
        nodes = tuple(replace(node, weight=None) for node in stage.nodes)
        return with_stage(system, self.index, replace(stage, nodes=nodes))

    def check(self, system: System) -> None:
        self._check_version(system)
        needs_of(system, self.target)
        if self.target.has_services and not system.is_pool:
            raise Unsupported("An HTTPRoute is for one pool. Give that stage on its own.", field="stages")

    def write(self, system: System, rounded: Rounded, warnings: list[str]) -> Export:
        written = self.as_written(system)
        dispatch = (self.base.config if self.target.has_services else written.stages[self.index]).dispatch
        weights = list(rounded.weights)
        weights[self.index] = self._final_weights(dispatch, weights[self.index])
        edited, reason = self._edited(dispatch, weights[self.index])
        said = [
            *self._brought_up_to_date(warnings, edited or self.base),
            *self.warnings,
            *differences(system, written, self.target),
        ]
        said += self._version_warnings(system) if dispatch != self.base.config.dispatch else ()
        for at in sorted(self.backups):
            weights[self.index].insert(at, 0)
        flat = [weight for part in weights for weight in part]
        whole = self.whole.with_pool_fields(dispatch=dispatch) if self.backups else system
        if self.backups:
            rounded = Rounded(weights, _report(self.as_written(whole).with_weights(flat), self.request))
        if rounded.report and not self.target.has_services:
            said += self._gain_without_stickiness(rounded.report)
            said += self._better_failover(dispatch, flat, rounded.report)
        said += self._edit_warnings(edited) if edited else [self._refusal(reason, whole, flat, dispatch)]
        return self._answer(edited, system, rounded, flat, list(dict.fromkeys(said)))

    def _gain_without_stickiness(self, report: Report) -> Iterator[str]:
        """Against the balancer's first rule that counts jobs, at capacity weights."""
        sticky = self.base.config.sticky
        rules = (rule for rule in self.rules if rule not in self._too_new([]))
        rule = next((each for each in rules if self._rule(each).counts_jobs), next(iter(self.rules)))
        if not sticky:
            return
        free = self.as_written(self.system.with_pool_fields(dispatch=rule))
        if other := _report(free.with_weights([node.capacity for node in free.nodes]), self._rough()):
            gain = 1 - other.mean_response_time / report.mean_response_time
            yield f"The pool keeps {sticky}. Giving it up for {rule} at capacity weights would " + (
                f"lower the mean response time by about {gain:.0%}." if gain > _ROUGH else "gain nothing."
            )

    def _with_settings(self, writing: Writing) -> ConfigFile:
        file = self.original
        if writing.failover:
            file = editing.with_failover(
                file, wanted_failover(Needs.of(self.described)[self.index], file.config, writing)
            )
        return editing.with_single_posts(file) if writing.retry_posts is False else file

    def _mismatch(self) -> str | None:
        """Weights have a common scale only if every server in service is given one."""
        servers, nodes = self.original.config.servers, self.described.stages[self.index].nodes
        found = set(self.positions.values())
        if extra := [node.name for at, node in enumerate(nodes) if at not in self.positions]:
            return (
                f"it has no server for {listed('node', extra)}. Nodes are matched by name or address; leave "
                "out config to write a new pool"
            )
        if unknown := [
            each.name for at, each in enumerate(servers) if each.state == "active" and at not in found
        ]:
            return f"the system says nothing of {listed('server', unknown)}, whose share would change too"
        return None

    def _active(self) -> list[int]:
        """The servers' positions, in the order of the nodes that are searched."""
        return [position for at, position in sorted(self.positions.items()) if at not in self.backups]

    def _by_server(self, weights: list[int]) -> dict[int, int]:
        """A Service has the weight of all its pods."""
        totals = dict.fromkeys(self._active(), 0)
        for position, weight in zip(self._active(), weights, strict=True):
            totals[position] += weight
        return totals

    def _limits_are_servers(self) -> bool:
        stage, servers = self.whole.stages[self.index], self.base.config.servers
        return all(
            (servers[position].connection_limit or 0) * stage.balancer_count == stage.nodes[at].usable_servers
            for at, position in self.positions.items()
        )

    def _rule(self, dispatch: Dispatch) -> Rule:
        return rule_named(dispatch, self.target.variant or "nginx")

    def _is_unchanged(self, dispatch: Dispatch, weights: list[int]) -> bool:
        config = self.base.config
        if self._mismatch() or dispatch != config.dispatch:
            return False
        is_followed = config.uses_weights or self._rule(dispatch).weights_are_order
        return (is_followed or self.target.rules[dispatch].highest == 1) and editing.has_weights(
            config, self._by_server(weights)
        )

    def _final_weights(self, dispatch: Dispatch, weights: list[int]) -> list[int]:
        """The file's own, if they are in the same proportion."""
        own = [self.base.config.servers[position].written_weight for position in self._active()]
        if not self._is_unchanged(dispatch, weights):
            return list(self.target.rules[dispatch].as_written(weights))
        is_same = len(own) == len(weights) and len({a / b for a, b in zip(own, weights, strict=True)}) == 1
        return (
            [int(each) for each in own]
            if is_same and all(each == int(each) for each in own)
            else list(weights)
        )

    def _edited(self, dispatch: Dispatch, weights: list[int]) -> tuple[ConfigFile | None, str]:
        """The file, or why there is none."""
        reason = self.obstacle or (self.base.is_derived if self.writing.emit != "block" else None)
        if (
            dispatch != self.base.config.dispatch
            and self._rule(dispatch).holds_jobs
            and dispatch in self.withheld
        ):
            reason = reason or f"the rule {dispatch} {self.withheld[dispatch]}"
        if reason:
            return None, reason
        if self._is_unchanged(dispatch, weights):
            return self.base, ""
        try:
            return editing.with_weights(editing.with_rule(self.base, dispatch), self._by_server(weights)), ""
        except NoSafeEdit as refusal:
            return None, refusal.detail

    def _refusal(self, reason: str, system: System, weights: list[int], dispatch: Dispatch) -> str:
        start = sum(len(stage.nodes) for stage in system.stages[: self.index])
        totals: dict[str, int] = {}
        for node, weight in zip(system.stages[self.index].nodes, weights[start:], strict=False):
            name = (self.target.has_services and node.kind) or node.name
            totals[name] = totals.get(name, 0) + weight
        pairs = [f"{name} {weight or 'as a backup'}" for name, weight in totals.items()]
        more = ", and so on" if len(pairs) > _MOST_WEIGHTS_LISTED else ""
        return (
            f"{NOT_EDITED}, because {reason}. Under {self.rule_names.get(dispatch, dispatch)}, the weights "
            f"are: {', '.join(pairs[:_MOST_WEIGHTS_LISTED])}{more}."
        )

    def _brought_up_to_date(self, warnings: list[str], edited: ConfigFile) -> list[str]:
        """The reader's warnings are of the file as it was."""
        before, after = (
            [f"Configuration: {each}" for each in one.config.warnings] for one in (self.original, edited)
        )
        kept = [each for each in warnings if each in after or each not in before]
        return kept + [each for each in after if each not in before]

    def _edit_warnings(self, edited: ConfigFile) -> Iterator[str]:
        config, before = edited.config, self.original.config
        is_changed = edited.source.original != self.original.source.original
        if self.writing.name not in (None, config.name):
            yield "The pool keeps its name, since the rest of the file uses it."
        if self.backups:
            names = [self.whole.stages[self.index].nodes[at].name for at in self.backups]
            yield (
                "The weights were chosen without the backups, which stay as they are: "
                f"{listed('node', names)}."
            )
        if config.sticky and [each.weight for each in config.servers] != [
            each.weight for each in before.servers
        ]:
            yield (
                f"Under {config.sticky}, new weights move some clients to another node, or apply only to "
                "new ones."
            )
        if not config.uses_weights and not self._rule(config.dispatch).weights_are_order:
            yield f"{self.target.title} ignores weights under this rule, so none was written."
        if not before.is_rule_modelled:
            yield (
                "The file's own strategy was replaced. It is not in the model, so the gain over it is not "
                "known: compare the two on real traffic."
            )
        if self.writing.retry_posts is False and config.retry_posts and config.pool_fields.get("retries"):
            yield (
                "The file can still send a POST again, by a setting that other pools share. Change it "
                "yourself."
            )
        if self.writing.retry_posts and not config.retry_posts:
            yield (
                "The file does not repeat a POST that a node may have acted on. Only failover can change "
                "that."
            )
        if self.writing.failover and not self.target.detects_outages:
            yield "No health check could safely be written. Give health_path, and a port for each server."
        if is_changed and comments.is_ours(edited.source.text) and self.writing.emit != "block":
            yield "The comments at the top of the file still give the figures of the earlier weights."

    def _better_failover(self, dispatch: Dispatch, weights: list[int], report: Report) -> Iterator[str]:
        if self.writing.failover or self.obstacle or not Needs.of(self.whole)[self.index].has_outages:
            return
        better = InPlace(self.described, self.original, replace(self.writing, failover=True), self.request)
        if better.base.source.original == self.base.source.original:
            return
        now, then = (
            each.as_written(each.whole.with_pool_fields(dispatch=dispatch)).with_weights(weights)
            for each in (self, better)
        )
        other = _report(then, self._rough()) if then != now else None
        before, after = self.base.config.pool_fields, better.base.config.pool_fields
        names = {"detection_delay": "health checks", "retries": "retries", "timeout": "a timeout"}
        added = [words for name, words in names.items() if before.get(name) != after.get(name)]
        start = (
            "Better failover is not written unless failover is true: "
            f"{' and '.join(added) or 'shorter waits'}."
        )
        if other is None or not any(
            getattr(other, name) < (1 - _ROUGH) * getattr(report, name)
            for name in ("mean_response_time", "loss_probability")
        ):
            yield f"{start} The model shows no gain from it."
            return
        time = partial(format_time, time_unit=report.time_unit)
        yield (
            f"{start} It would take the share of jobs lost from {report.loss_probability:.2g} to "
            f"{other.loss_probability:.2g}, and the mean response time from "
            f"{time(report.mean_response_time)} to {time(other.mean_response_time)}."
        )

    def _answer(
        self, edited: ConfigFile | None, system: System, rounded: Rounded, weights: list[int], said: list[str]
    ) -> Export:
        source, stated = self.original.source, list(figures(system, rounded))
        answer = Export(
            text="", media_type="text/plain", warnings=said, weights=weights, report=rounded.report
        )
        if self.writing.emit == "block":
            lines = editing.block_of(edited) if edited and self.writes else []
            if any(REDACTED in line for line in lines):
                said.append(
                    f"{REDACTED} stands where your file may hold a secret, so this block is not ready to "
                    "use. Set emit to file or diff for an edit that is."
                )
            return replace(answer, text="\n".join([*comments.heading(stated, said), *lines]) + "\n")
        diff = source.diff(edited.source) if edited else None
        text = (edited.source if edited else source).original if self.writing.emit == "file" else diff or ""
        if source.encoding:
            said.append(f"Save the answer in {source.encoding}, the encoding that your file came in.")
            answer = replace(answer, media_type=f"text/plain; charset={source.encoding}")
        summary = " ".join([*(["Nothing needs to change."] if diff == "" else []), *stated])
        return replace(answer, text=text, diff=diff, encoding=source.encoding, summary=summary)

    def _rough(self) -> Request:
        return replace(
            self.request, percentiles=(), objective="mean", precision=max(self.request.precision, _ROUGH)
        )


def _report(system: System, request: Request) -> Report | None:
    """None if a node is overloaded."""
    if request.method in METHODS and METHODS[request.method].lacks(system):
        request = replace(request, method="auto")
    try:
        return completed(system, bounded_report(system, request), request.question)
    except Unstable:
        return None
