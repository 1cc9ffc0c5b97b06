"""The kinds of node that a fleet is made of, and the system that some counts of them make."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice, zip_longest

import numpy as np

from solver.arrays import Floats, Indices
from solver.errors import Invalid, TooLarge, Unsupported
from solver.system import MAX_NODES, Node, SharedFailure, Stage, System
from solver.wording import name_some

MAX_KINDS = 40
Counts = tuple[int, ...]


@dataclass(frozen=True)
class Member:
    node: Node
    exposure: frozenset[int]
    """The shared failures that stop it."""

    @property
    def likeness(self) -> object:
        node = self.node
        return node.behaviour, node.cost, node.cost_per_job, node.max_rate


@dataclass(frozen=True)
class Kind:
    name: str
    stage: int
    count: int
    """In the file."""
    least: int
    most: int
    members: tuple[Member, ...]
    """The nodes of a fleet are these in turn, again and again. Unlike members alternate, so that a kind which
    spans zones stays spread over them."""
    classes: tuple[int, ...]
    """For each member, the first that is like it and has the same shared failures."""

    def groups(self, number: int) -> Iterator[tuple[Member, int]]:
        """The distinct members among so many nodes, and how many there are of each."""
        rounds, rest = divmod(number, len(self.members))
        tally: Counter[int] = Counter()
        for index, first in enumerate(self.classes):
            tally[first] += rounds + (index < rest)
        return ((self.members[first], many) for first, many in tally.items() if many)


class Catalogue:
    """A system's kinds. Arrays have one entry for each."""

    def __init__(self, system: System) -> None:
        """Raises `Invalid` if prices are missing, and `TooLarge` beyond the limits on kinds and counts."""
        self.system = system
        in_use = {failure.name for failure in system.shared_failures}
        spare_only = (failure for failure in system.spare_failures if failure.name not in in_use)
        self.failures: tuple[SharedFailure, ...] = (*system.shared_failures, *spare_only)
        self.kinds = [kind for index, stage in enumerate(system.stages) for kind in self._kinds(index, stage)]
        self.stages: Indices = np.array([kind.stage for kind in self.kinds])
        self.least: Indices = np.array([kind.least for kind in self.kinds])
        self.most: Indices = np.array([kind.most for kind in self.kinds])
        self.rates = self.figures("service_rate")
        likenesses = [(kind.stage, kind.members[0].likeness) for kind in self.kinds]
        self.families: Indices = np.array([likenesses.index(each) for each in likenesses])
        """The first kind that differs from this one only in its name, its range and its shared failures."""
        uses = Counter(kind.name for kind in self.kinds)
        self.labels = [
            kind.name if uses[kind.name] == 1 else f"{system.stages[kind.stage].name}.{kind.name}"
            for kind in self.kinds
        ]
        self._check()

    def _kinds(self, index: int, stage: Stage) -> Iterator[Kind]:
        spare = {failure.name: failure.nodes for failure in self.system.spare_failures}
        stopped = [{*failure.nodes, *spare.get(failure.name, ())} for failure in self.failures]
        named: dict[str, list[Member]] = {}
        for node in (*stage.nodes, *stage.spare_kinds):
            exposure = frozenset(at for at, places in enumerate(stopped) if (stage.name, node.name) in places)
            named.setdefault(node.kind or node.name, []).append(Member(node, exposure))
        present = Counter(node.kind or node.name for node in stage.nodes)
        for name, members in named.items():
            alike: dict[object, list[Member]] = {}
            for member in members:
                alike.setdefault((member.likeness, member.exposure), []).append(member)
            rounds = zip_longest(*([(at, each) for each in part] for at, part in enumerate(alike.values())))
            classes, ordered = zip(*filter(None, chain.from_iterable(rounds)), strict=True)
            first, number = members[0].node, present[name]
            least, most = (number if end is None else end for end in (first.min_count, first.max_count))
            yield Kind(name, index, number, least, most, ordered, classes)

    def _check(self) -> None:
        if not self.system.has_prices:
            raise Invalid(
                "No node has a price, so no fleet is cheaper than another. Give each kind a cost, as in "
                "0.38/h, or a cost_per_job.",
                field="cost",
            )
        if unpriced := self.unpriced(has_range=True):
            raise Invalid(
                f"There is a range of counts but no price for {name_some('node', unpriced)}. Give a cost or "
                "a cost_per_job; or, for nodes that are free, a count and no range.",
                field="cost",
            )
        for what, number, limit in (
            ("kinds of node", len(self.kinds), MAX_KINDS),
            ("nodes at every max_count", int(self.most.sum()), MAX_NODES),
        ):
            if number > limit:
                raise TooLarge(
                    f"The system has {number:,} {what}; the limit for cheapest is {limit:,}. "
                    "Give identical nodes as one entry with a count, and keep the ranges narrow.",
                    field="nodes",
                )
        for index, stage in enumerate(self.system.stages):
            if stage.strategy == "table":
                raise Unsupported(
                    f"{stage.label} has the strategy table, but cheapest chooses one set of weights. "
                    "Use the strategy selective.",
                    field="strategy",
                )
            if not self.most[self.stages == index].any():
                raise Invalid(f"{stage.label} can have no node: every max_count is 0.", field="max_count")

    def unpriced(self, *, has_range: bool) -> list[str]:
        return [
            repr(label)
            for label, kind in zip(self.labels, self.kinds, strict=True)
            if (kind.least < kind.most) == has_range
            and not any(each.node.cost or each.node.cost_per_job for each in kind.members)
        ]

    def figures(self, name: str, pick: str = "max") -> Floats:
        """For each kind, the `max` or `min` of its members' attribute. None counts as infinite."""
        values = ([getattr(each.node, name) for each in kind.members] for kind in self.kinds)
        rows = (np.array([np.inf if value is None else value for value in row]) for row in values)
        return np.array([getattr(row, pick)() for row in rows], dtype=float)

    def named(self, counts: Sequence[int]) -> dict[str, int]:
        return dict(zip(self.labels, map(int, counts), strict=True))

    def built(self, counts: Sequence[int], weights: Floats) -> System:
        """The fleet as a system. `weights` gives that of one node of each kind."""
        nodes: list[list[Node]] = [[] for _ in self.system.stages]
        stopped: list[list[tuple[str | None, str]]] = [[] for _ in self.failures]
        taken = [{node.name for node in (*stage.nodes, *stage.spare_kinds)} for stage in self.system.stages]
        for kind, number, weight in zip(self.kinds, counts, weights.tolist(), strict=True):
            for index, name in enumerate(_names(kind, number, taken[kind.stage])):
                member = kind.members[index % len(kind.members)]
                address = member.node.address if index < len(kind.members) else None
                group = None if name == kind.name and number == 1 else kind.name
                nodes[kind.stage].append(
                    replace(member.node, name=name, weight=weight, address=address, kind=group)
                )
                for failure in member.exposure:
                    stopped[failure].append((self.system.stages[kind.stage].name, name))
        pairs = zip(self.system.stages, nodes, strict=True)
        stages = tuple(replace(stage, nodes=tuple(own), spare_kinds=()) for stage, own in pairs)
        failures = tuple(
            replace(failure, nodes=tuple(places))
            for failure, places in zip(self.failures, stopped, strict=True)
            if places
        )
        return replace(self.system, stages=stages, shared_failures=failures, spare_failures=())


def _names(kind: Kind, number: int, taken: set[str]) -> list[str]:
    """Members keep their names, and new nodes are numbered as a `count` would number them."""
    names = [member.node.name for member in kind.members][:number]
    if names == [kind.name] and number > 1:
        names = []
    unused = (name for at in count(len(names) + 1) if (name := f"{kind.name}-{at}") not in taken)
    names += islice(unused, number - len(names))
    taken.update(names)
    return names
