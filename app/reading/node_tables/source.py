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
    """Of each node; None for one that another file added."""
    columns: dict[str, Column]
    faults: dict[int, ApportionError] = field(default_factory=dict)
    """By row: what was found wrong before the cells became a document."""

    def about(self, document: Any) -> Source:
        nodes = document.get("nodes") or []
        row_of = {node.get("name"): row for node, row in zip(self.document["nodes"], self.rows, strict=True)}
        if None in row_of and len(nodes) == len(self.rows):
            return replace(self, document=document)
        return replace(self, document=document, rows=[row_of.get(node.get("name")) for node in nodes])

    def subject(self, path: Path) -> str:
        match path:
            case ("nodes", int(index), str(field), *inner) if self.rows[index]:
                name = self.document["nodes"][index].get("name")
                owner = f"Row {self.rows[index]}" + (f" (node {quoted(name)})" if name else "")
                return f"{owner}: {self.term(str(inner[0]) if inner and inner[0] in self.columns else field)}"
        return super().subject(path)

    def term(self, field: str) -> str:
        column = self.columns.get(field) or (self.columns.get(NODE_RATE) if field == "service_rate" else None)
        return quoted(column.header) if column and column.header != field else field

    def refusal(self, path: Path, complaint: str, kind: type[ApportionError] = Invalid) -> ApportionError:
        match path:
            case ("nodes", int(index), _, *_) if self.rows[index]:
                return kind(f"{self.subject(path)} {complaint}", field=path_text(path), row=self.rows[index])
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
            raise ordered[0] from None
        if ordered:
            sentences = [
                f"{len(ordered):,} rows cannot be read.",
                *(each.detail for each in ordered[:_MOST_IN_FULL]),
            ]
            if rest := sorted(faults)[_MOST_IN_FULL:]:
                sentences.append(f"The other rows: {', '.join(map(str, rest))}.")
            errors = [each.facts | {"detail": each.detail} for each in ordered]
            raise Invalid(" ".join(sentences), **ordered[0].facts, errors=errors) from None

    def _faults(self, check: Callable[[Source], object]) -> Iterator[ApportionError]:
        nodes = self.document.get("nodes") or []
        is_weighted = any("weight" in node for node in nodes)
        names = set()
        for index, (node, row) in enumerate(zip(nodes, self.rows, strict=True)):
            is_repeated = node.get("name") in names
            names.add(node.get("name") or index)
            if row is None:
                continue
            try:
                check(TableSource({"nodes": [node]}, [row], self.columns))
            except ApportionError as fault:
                if "row" in fault.facts:
                    fault.facts["field"] = fault.facts["field"].replace("nodes[0]", f"nodes[{index}]", 1)
                    yield fault
                    continue
            if is_repeated:
                yield self.refusal(("nodes", index, "name"), duplicate("node", node["name"]))
            elif is_weighted and "weight" not in node:
                yield self.refusal(("nodes", index, "weight"), MISSING_WEIGHT)
