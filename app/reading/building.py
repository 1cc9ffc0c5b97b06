"""From a document of the right shape to a `System`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING, Any

from app.reading.curves import curve_fields
from app.reading.kinds import count_of, members_of
from app.reading.money import Prices
from app.reading.places import MISSING_WEIGHT, Path, Source, duplicate, path_text, suggestion
from app.reading.profiles import read_profile
from app.reading.rates import Rates
from app.reading.schema import (
    BALANCER_FIELDS,
    NodeDocument,
    PoolDocument,
    StageDocument,
    SystemDocument,
    TableRowDocument,
)
from app.reading.service_times import ServiceTimes
from app.reading.text import listed, quoted
from solver.errors import Invalid, TooLarge
from solver.model.dispatch import rule_of
from solver.system import MAX_NODES, Node, SharedFailure, Stage, System, TableRow

if TYPE_CHECKING:
    from app.reading.incidents.matching import LoggedOutages

_PASSED_ON = ("servers", "queue_limit", "on_failure", "repair_cv")
_NO_TIMEOUT = ("none", "never", "off")

Place = tuple[str | None, str]


class Builder:
    """`log` supplies failure figures, and `overrides` replaces the balancer's fields on every stage."""

    def __init__(
        self,
        document: SystemDocument,
        source: Source,
        time_unit: str,
        log: "LoggedOutages | None" = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self.document = document
        self.source = source
        self.rates = Rates(source, time_unit)
        self.service_times = ServiceTimes(self.rates)
        self.prices = Prices(self.rates, document.currency)
        self.spare: set[Place] = set()
        self.log = log
        self.overrides = dict(overrides or {})
        self.only_repaired: list[str] = []
        self.references: dict[str | tuple[str, str], list[list[Place]]] = defaultdict(list)

    @property
    def warnings(self) -> list[str]:
        warnings = self.prices.warnings(has_time_unit=self.document.time_unit is not None)
        if self.only_repaired:
            nodes = listed("node", self.only_repaired)
            warnings.append(f"Taken never to fail, having a repair time but no mttf: {nodes}.")
        return warnings

    @property
    def has_arrival_rate(self) -> bool:
        top = self.document
        return top.arrival_rate is not None or any(stage.arrival_rate for stage in top.stages or ())

    def system(self, arrival_rate: float | None, *, needs_arrival_rate: bool = True) -> System:
        """`arrival_rate` overrides the document's. Where none is needed, a light load stands in for it."""
        stages = self._stages()
        if arrival_rate is None and not needs_arrival_rate and not self.has_arrival_rate:
            arrival_rate = min(node.capacity for stage in stages for node in stage.nodes) / 2
        if arrival_rate is None:
            arrival_rate = self._arrival_rate(any(stage.arrival_rate for stage in stages))
        profile = read_profile(self.document.load_profile or [], self.rates)
        failures = self._shared_failures()
        in_use, spare = (self._stopping(failures, is_spare=is_spare) for is_spare in (False, True))
        currency = self.prices.currency
        return System(arrival_rate, stages, self.rates.time_unit, in_use, profile, currency, spare)

    def _stopping(self, failures: tuple[SharedFailure, ...], *, is_spare: bool) -> tuple[SharedFailure, ...]:
        """The failures as they touch the kinds whose count is 0, or else the nodes in use."""
        return tuple(
            replace(failure, nodes=places)
            for failure in failures
            if (places := tuple(place for place in failure.nodes if (place in self.spare) == is_spare))
        )

    def _arrival_rate(self, fed_elsewhere: bool) -> float:
        path, given = ("arrival_rate",), self.document.arrival_rate
        if given is None and not fed_elsewhere:
            raise self.source.refusal(
                path, "is required. For a table of nodes, give it as an option (--arrival-rate)."
            )
        return 0.0 if given is None else self.rates.rate(path, given, zero_allowed=fed_elsewhere)

    def _stages(self) -> tuple[Stage, ...]:
        top = self.document
        if top.stages and (top.nodes or top.routing_table):
            beside = "nodes" if top.nodes else "routing_table"
            raise self.source.refusal((beside,), "cannot stand beside stages. Put it inside a stage.")
        pools: Sequence[PoolDocument] = top.stages if top.stages else (top,)
        total = sum(count_of(node) for pool in pools for node in pool.nodes or ())
        if total > MAX_NODES:
            raise TooLarge(f"The system has {total:,} nodes; the limit is {MAX_NODES:,}.", field="nodes")
        if not top.stages:
            return (self._pool((), top, None),)
        names = _names(top.stages, "stage")
        self._check_unique([(("stages", index), name) for index, name in enumerate(names)], "stage")
        return tuple(
            self._stage(("stages", index), top.stages[index], name) for index, name in enumerate(names)
        )

    def _stage(self, path: Path, given: StageDocument, name: str) -> Stage:
        return replace(
            self._pool(path, given, name),
            next=None if given.next is None else self._shares((*path, "next"), given.next),
            arrival_rate=self.rates.rate((*path, "arrival_rate"), given.arrival_rate or 0, zero_allowed=True),
        )

    def _pool(self, path: Path, given: PoolDocument, name: str | None) -> Stage:
        if not given.nodes:
            raise self.source.refusal(
                (*path, "nodes"), "is required." if path else "(or stages) is required."
            )
        placed, spare = [], []
        for index, node_name in enumerate(_names(given.nodes, "node")):
            where = (*path, "nodes", index)
            group = self._group(where, given.nodes[index], node_name, (path, given))
            self._remember(name, node_name, group)
            placed += [(where, node) for node in group]
            spare += group if given.nodes[index].count == 0 else []
        self._check_unique([(where, node.name) for where, node in placed], "node")
        self.spare |= {(name, node.name) for node in spare}
        placed = [(where, node) for where, node in placed if (name, node.name) not in self.spare]
        if not placed:
            raise self.source.refusal((*path, "nodes"), "needs at least one node whose count is above 0.")
        unweighted = [where for where, node in placed if node.weight is None]
        if 0 < len(unweighted) < len(placed):
            raise self.source.refusal((*unweighted[0], "weight"), MISSING_WEIGHT)
        table = self._table((*path, "routing_table"), given.routing_table or [])
        strategy = given.strategy or ("table" if table else self.document.strategy or "selective")
        balancer = self._balancer((), self.document) | self._balancer(path, given) | self.overrides
        try:
            nodes = tuple(node for _, node in placed)
            stage = Stage(nodes, strategy, table, name, spare_kinds=tuple(spare), **balancer)
            rule_of(stage)  # Refuses a rule that the balancer does not have.
        except Invalid as error:
            field = ".".join(filter(None, (path_text(path), error.facts.get("field"))))
            raise Invalid(error.detail, field=field) from None
        if stage.choice_count != Stage.choice_count and stage.balancer != "envoy" and not self.overrides:
            raise self.source.refusal((*path, "choice_count"), "is Envoy's, so it needs balancer envoy.")
        return stage

    def _balancer(self, path: Path, given: PoolDocument) -> dict[str, Any]:
        """The balancer's fields that stand at this place."""
        fields = {field: value for field in BALANCER_FIELDS if (value := getattr(given, field)) is not None}
        if given.detection_delay is not None:
            where = (*path, "detection_delay")
            fields["detection_delay"] = self.rates.time(where, given.detection_delay, zero_allowed=True)
        if given.timeout is not None:
            waits_for_ever = str(given.timeout).strip().casefold() in _NO_TIMEOUT
            fields["timeout"] = None if waits_for_ever else self.rates.time((*path, "timeout"), given.timeout)
        return fields

    def _group(
        self, path: Path, given: NodeDocument, name: str, pool: tuple[Path, PoolDocument]
    ) -> list[Node]:
        """The nodes that one entry stands for."""
        members = members_of(path, given, name, self.rates)
        names, addresses = members.names, members.addresses
        logged: list[dict[str, Any]]
        logged = list(map(self.log.fields, names, addresses)) if self.log else [{} for _ in names]
        fields = {field: value for field in _PASSED_ON if (value := getattr(given, field)) is not None}
        fields |= self.service_times.fields(path, given, [pool, ((), self.document)], len(names))
        fields |= curve_fields(path, given, self.rates) | self.prices.fields(path, given) | members.fields
        if not all(logged):
            fields["failure_rate"], fields["repair_rate"] = self.rates.outages(path, given)
            if fields["repair_rate"] and not fields["failure_rate"] and not _says_if_it_fails(given):
                self.only_repaired.append(name)
        choices = (given.accepts_when_down, pool[1].accepts_when_down, self.document.accepts_when_down, True)
        fields["accepts_when_down"] = next(choice for choice in choices if choice is not None)
        return [
            Node(each, address=address, weight=weight, model=given.model or None, **(fields | outages))
            for each, address, weight, outages in zip(names, addresses, members.weights, logged, strict=True)
        ]

    def _check_unique(self, named: list[tuple[Path, str]], kind: str) -> None:
        seen = set()
        for path, name in named:
            if name in seen:
                raise self.source.refusal((*path, "name"), duplicate(kind, name))
            seen.add(name)

    def _shares(self, path: Path, given: dict[str, float | str]) -> dict[str, float]:
        return {name: self.rates.amount((*path, name), given[name], "share") for name in sorted(given)}

    def _table(self, path: Path, rows: list[TableRowDocument]) -> tuple[TableRow, ...]:
        return tuple(
            TableRow(tuple(sorted(set(row.down))), self._shares((*path, index, "weights"), row.weights))
            for index, row in enumerate(rows)
        )

    def _remember(self, stage: str | None, name: str, group: list[Node]) -> None:
        """Record each way in which a shared failure may name these nodes."""
        meanings = {node.name: [node] for node in group} | {name: group}
        for word, nodes in meanings.items():
            for reference in (word, f"{stage}.{word}", (stage, word)) if stage else (word,):
                self.references[reference].append([(stage, node.name) for node in nodes])

    def _shared_failures(self) -> tuple[SharedFailure, ...]:
        entries = self.document.shared_failures or []
        failures = []
        for index, (given, name) in enumerate(zip(entries, _names(entries, "failure"), strict=True)):
            path = ("shared_failures", index)
            failure_rate, repair_rate = self.rates.outages(path, given)
            if not failure_rate:
                raise self.source.refusal((*path, "mttf"), "(or a failure_rate above 0) is required.")
            places: set[Place] = set()
            for reference, position in dict(zip(given.nodes, count())).items():
                places.update(self._places((*path, "nodes", position), reference))
            repair_cv = 1.0 if given.repair_cv is None else given.repair_cv
            failures.append(SharedFailure(name, tuple(sorted(places)), failure_rate, repair_rate, repair_cv))
        return tuple(failures)

    def _places(self, path: Path, reference: str | tuple[str, str]) -> list[Place]:
        meanings = self.references.get(reference, [])
        if len(meanings) == 1:
            return meanings[0]
        if meanings:
            complaint = f"is {quoted(reference)}, which fits several nodes. Write it as STAGE.NODE."
        else:
            known = (word for word in self.references if isinstance(word, str))
            complaint = f"names an unknown node {quoted(reference)}.{suggestion(str(reference), known)}"
        raise self.source.refusal(path, complaint)


def _says_if_it_fails(node: NodeDocument) -> bool:
    return node.failure_rate is not None or node.availability is not None


def _names(entries: Sequence[Any], kind: str) -> list[str]:
    """An entry without a name is called after its position."""
    taken = {entry.name for entry in entries}
    names = []
    for index, entry in enumerate(entries):
        name = entry.name or f"{kind}{index + 1}"
        while not entry.name and name in taken:
            name += "_"
        names.append(name)
    return names
