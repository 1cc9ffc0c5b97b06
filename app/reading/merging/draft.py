"""A system file being completed: the pool that the side files describe, and where each field came from."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from app.reading.merging.matching import Words, match_nodes
from app.reading.requests.answer import Basis
from app.reading.schema import as_keyword, as_whole_number
from app.reading.units import read_number
from solver.errors import ApportionError
from solver.system import MAX_NODES, MAX_SERVERS, Node

Entry = dict[str, Any]

_SPEEDS = ("service_time", "service_rate")
_LISTS = {"names": "name", "addresses": "address", "weights": "weight"}


class Malformed(Exception):
    """The main file is not of a system's shape. Its validation will say how."""


class Draft:
    """Nothing that the file states is replaced.

    Args:
        document: The main file, which is changed in place.
        others: The nodes of the side files. Of several stages, the one that has most of them is completed.

    Raises:
        Malformed: The stages or nodes are not lists of objects.
    """

    def __init__(self, document: Entry, others: Sequence[Words]) -> None:
        self.document = document
        pools = _entries(document, "stages") or [document]
        found = [
            len(match_nodes([words_of(each) for each in _members_of(pool)], others).pairs) for pool in pools
        ]
        self.pool = pools[found.index(max(found))]
        self.is_first_stage = self.pool is pools[0]
        self.has_own_nodes = bool(_entries(self.pool, "nodes"))
        if max(found):
            self._spell_out_counts()
        self.origins: dict[tuple[str | None, str], Basis] = {}
        self.sources: dict[str, dict[str, None]] = defaultdict(dict)
        self.warnings: list[str] = []

    @property
    def nodes(self) -> list[Entry]:
        return self.pool.get("nodes") or []

    def stated(self, field: str) -> Any:
        """The pool's field, or the default above it."""
        return next((part[field] for part in (self.pool, self.document) if part.get(field) is not None), None)

    @property
    def dispatch(self) -> Any:
        return as_keyword(self.stated("dispatch"))

    def has_shape(self, node: Entry) -> bool:
        fields = ("service_cv", "service_shape")
        stated = [each for field in fields for each in (node.get(field), self.stated(field))]
        return isinstance(node.get("service_time"), dict) or any(each is not None for each in stated)

    def fill(self, part: Entry, field: str, value: Any, basis: Basis, source: str) -> None:
        """Gives a node, the pool or the whole document a field that it lacks."""
        is_node = part is not self.pool and part is not self.document
        if part.get(field) is None and (is_node or self.document.get(field) is None):
            part[field] = value
            self.origins[name_of(part) if is_node else None, field] = basis
            self.sources[source][
                field + {"guess": " (guessed)", "inferred": " (inferred)"}.get(basis, "")
            ] = None

    def summary(self) -> list[str]:
        """What came from where."""
        return [f"From {source}: {', '.join(fields)}." for source, fields in self.sources.items()]

    def _spell_out_counts(self) -> None:
        """Each of a group gets figures of its own. Shared failures that name the group must follow."""
        stage = self.pool.get("name")
        for position, group in enumerate(self.nodes):
            names = [member["name"] for member in _members(group, position)]
            for failure in _entries(self.document, "shared_failures") if len(names) > 1 else ():
                name = group.get("kind") or group.get("name")
                if isinstance(places := failure.get("nodes"), list):
                    members = names if stage is None else [[stage, each] for each in names]
                    meant = (name, f"{stage}.{name}", [stage, name])
                    failure["nodes"] = [
                        each for place in places for each in (members if place in meant else [place])
                    ]
        self.pool["nodes"] = _members_of(self.pool)


def name_of(node: Entry) -> str:
    return str(node.get("name") or node.get("address") or "")


def in_counting_order(name: str) -> str:
    """A key that puts web2 before web10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def words_of(node: Entry) -> Words:
    return [str(node[field]) for field in ("name", "address") if node.get(field) is not None]


def has_speed(node: Entry) -> bool:
    return any(node.get(field) is not None for field in _SPEEDS)


def servers_of(node: Entry) -> int | None:
    return _whole(node.get("servers"), MAX_SERVERS)


def has_curve(node: Entry) -> bool:
    return any(node.get(field) is not None for field in ("cores", "slowdown"))


def stated_parallelism(node: Entry) -> Node | None:
    """A node with the entry's servers and curve. None if it has neither, or validation will refuse them."""
    fields: Entry = {
        "servers": servers_of(node),
        "cores": node.get("cores"),
        "slowdown": node.get("slowdown"),
    }
    fields = {field: value for field, value in fields.items() if value is not None}
    try:
        if "cores" in fields:
            fields["cores"] = read_number(fields["cores"])
        return Node("", 1, **fields) if fields else None
    except (ApportionError, TypeError, ValueError):
        return None


def _whole(value: Any, most: int) -> int | None:
    try:
        return count if 1 <= (count := as_whole_number(value)) <= most else None
    except ValueError:
        return None


def _entries(part: Entry, field: str) -> list[Entry]:
    entries = part.get(field) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise Malformed
    return entries


def _members_of(pool: Entry) -> list[Entry]:
    groups = _entries(pool, "nodes")
    if sum(_count_of(group) or 1 for group in groups) > MAX_NODES:
        raise Malformed
    return [member for position, group in enumerate(groups) for member in _members(group, position)]


def _count_of(group: Entry) -> int | None:
    """None for an entry that is one node as it stands. Raises `Malformed` if its lists do not match."""
    lists = [group[field] for field in _LISTS if group.get(field) is not None]
    if not all(isinstance(each, list) and each for each in lists):
        raise Malformed
    counts = {len(each) for each in lists} | ({_whole(group.get("count"), MAX_NODES)} - {None})
    if len(counts) > 1:
        raise Malformed
    return counts.pop() if counts else None


def _members(group: Entry, position: int) -> list[Entry]:
    """The nodes that an entry stands for, named as `app.reading.kinds` names them."""
    count, name = _count_of(group), group.get("name") or f"node{position + 1}"
    if count is None:
        return [group | {"name": name}]
    common = {field: value for field, value in group.items() if field not in _LISTS} | {"count": None}
    if count > 1 or group.get("names"):
        common["kind"] = group.get("kind") or name
    if group.get("min_count") is not None or group.get("max_count") is not None:
        common |= {end: count for end in ("min_count", "max_count") if group.get(end) is None}
    members = []
    for at in range(count):
        member = common | {"name": f"{name}-{at + 1}" if count > 1 else name}
        if isinstance(address := group.get("address"), str):
            member["address"] = address.replace("{n}", str(at + 1))
        members.append(
            member | {single: group[field][at] for field, single in _LISTS.items() if group.get(field)}
        )
    return members
