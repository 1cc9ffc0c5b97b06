"""Pointing at a table's rows, and refusing all the bad ones at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from app.reading.node_tables.headers import NODE_RATE, Column
from app.reading.places import MISSING_WEIGHT, Path, Source, duplicate, path_text
from app.reading.text import quoted
from solver.errors import ApportionError, Invalid

# A message spells out this many faults, and only numbers the other rows.
_MOST_IN_FULL = 20


@dataclass(frozen=True)
class TableSource(Source):
    """Names a place by its row and its column's header."""

    rows: list[int | None]
    """Of each node, stage by stage; None for one that another file added."""
    columns: dict[str, Column]
    faults: dict[int, ApportionError] = field(default_factory=dict)
    """By row: what was found wrong before the cells became a document."""

    def about(self, document: Any) -> Source:
        before, after = (
            [(path[:-2], node.get("name")) for path, node in _entries(each)]
            for each in (self.document, document)
        )
        if any(name is None for _, name in before) and len(after) == len(before):
            return replace(self, document=document)
        row_of = dict(zip(before, self.rows, strict=True))
        return replace(self, document=document, rows=[row_of.get(place) for place in after])

    def subject(self, path: Path) -> str:
        row, name, fields = self._cell(path)
        if not row:
            return super().subject(path)
        field, inner = str(fields[0]), str(fields[-1])
        owner = f"Row {row}" + (f" (node {quoted(name)})" if name else "")
        if field == "degraded" and len(fields) > 1:
            return f"{owner}: {self.term(f'{field}.{inner}')}"
        return f"{owner}: {self.term(inner if inner in self.columns else field)}"

    def _cell(self, path: Path) -> tuple[int | None, str | None, Path]:
        """The row and the name of the node whose field this is, and the path within the node."""
        pools, stage = _pools(self.document), 0
        match path:
            case ("stages", int(stage), *_):
                path = path[2:]
        match path:
            case ("nodes", int(index), str(), *_):
                earlier = sum(len(nodes) for _, nodes in pools[:stage])
                return self.rows[earlier + index], pools[stage][1][index].get("name"), path[2:]
        return None, None, ()

    def term(self, field: str) -> str:
        column = self.columns.get(field) or (self.columns.get(NODE_RATE) if field == "service_rate" else None)
        return quoted(column.header) if column and column.header != field else field

    def refusal(self, path: Path, complaint: str, kind: type[ApportionError] = Invalid) -> ApportionError:
        if row := self._cell(path)[0]:
            return kind(f"{self.subject(path)} {complaint}", field=path_text(path), row=row)
        return super().refusal(path, complaint, kind)

    def note_fault(self, index: int, field: str, complaint: str) -> None:
        """Keep a refusal of this node's field, for `refusing_all_faults`."""
        fault = self.refusal(("nodes", index, field), complaint)
        self.faults.setdefault(fault.facts["row"], fault)

    @contextmanager
    def refusing_all_faults(self, check: Callable[[Source], object]) -> Iterator[None]:
        """If any row is bad, raises one refusal for them all. `check` refuses a source of one node.

        With several, the fact `errors` has the row, field and detail of each.
        """
        if self.faults:
            self._refuse_bad_rows(check)
        try:
            yield
        except ApportionError as error:
            if "row" in error.facts:
                self._refuse_bad_rows(check)
            raise

    def _refuse_bad_rows(self, check: Callable[[Source], object]) -> None:
        faults = {fault.facts["row"]: fault for fault in self._faults(check)} | self.faults
        ordered = [faults[row] for row in sorted(faults)]
        if len(ordered) == 1:
            ordered[0].facts |= self._to_complete(ordered)
            raise ordered[0] from None
        if ordered:
            sentences = [
                f"{len(ordered):,} rows cannot be read.",
                *(each.detail for each in ordered[:_MOST_IN_FULL]),
            ]
            if rest := sorted(faults)[_MOST_IN_FULL:]:
                sentences.append(f"The other rows: {', '.join(map(str, rest))}.")
            errors = [each.facts | {"detail": each.detail} for each in ordered]
            facts = ordered[0].facts | self._to_complete(ordered)
            raise Invalid(" ".join(sentences), **facts, errors=errors) from None

    def _to_complete(self, faults: list[ApportionError]) -> dict[str, Any]:
        """The document, if all that it lacks is repair times, so that the page can ask for them."""
        nodes = {row: node for (_, node), row in zip(_entries(self.document), self.rows, strict=True)}
        lacks_only_repairs = not self.faults and all(
            fault.facts["field"].endswith(("].availability", "].mttr", "].repair_rate"))
            and not nodes[fault.facts["row"]].keys() & {"mttr", "repair_rate"}
            for fault in faults
        )
        return {"written": self.document} if lacks_only_repairs else {}

    def _faults(self, check: Callable[[Source], object]) -> Iterator[ApportionError]:
        entries = _entries(self.document)
        weighted = {path[:-2] for path, node in entries if "weight" in node}
        names = set()
        for (path, node), row in zip(entries, self.rows, strict=True):
            name = (path[:-2], node.get("name") or path[-1])
            is_repeated = name in names
            names.add(name)
            if row is None:
                continue
            try:
                check(TableSource({"nodes": [node]}, [row], self.columns))
            except ApportionError as fault:
                if "row" in fault.facts:
                    fault.facts["field"] = fault.facts["field"].replace("nodes[0]", path_text(path), 1)
                    yield fault
                    continue
            if is_repeated:
                yield self.refusal((*path, "name"), duplicate("node", node["name"]))
            elif path[:-2] in weighted and "weight" not in node and node.get("count") != "0":
                yield self.refusal((*path, "weight"), MISSING_WEIGHT)


def _pools(document: Any) -> list[tuple[Path, list[dict[str, Any]]]]:
    """The path and the nodes of each stage, or of the one pool."""
    if stages := document.get("stages"):
        return [(("stages", index), stage["nodes"]) for index, stage in enumerate(stages)]
    return [((), document.get("nodes") or [])]


def _entries(document: Any) -> list[tuple[Path, dict[str, Any]]]:
    return [((*path, "nodes", at), node) for path, nodes in _pools(document) for at, node in enumerate(nodes)]
