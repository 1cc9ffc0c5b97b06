"""A CSV of nodes as a system document."""

from dataclasses import dataclass
from typing import Any

from app.reading.decimals import Decimals
from app.reading.node_tables.headers import Column, choose_columns
from app.reading.places import Path, Source, path_text
from app.reading.tables import BLANKS, Table, rows_text
from app.reading.text import listed, quoted
from app.reading.units import is_plain_number
from solver.errors import ApportionError, Invalid, TooLarge
from solver.system import MAX_NODES

_TEXT = ("name", "model", "service_shape", "address", "description", "on_failure", "accepts_when_down")
_ABSENT = {"mttf": "never", "mtbf": "never", "queue_limit": "unlimited"}


@dataclass(frozen=True)
class TableSource(Source):
    """Names a place by its row and its column's header."""

    rows: list[int]
    columns: dict[str, Column]

    def subject(self, path: Path) -> str:
        match path:
            case ("nodes", int(index), str(field)):
                name = self.document["nodes"][index].get("name")
                owner = f"Row {self.rows[index]}" + (f" (node {quoted(name)})" if name else "")
                return f"{owner}: {self.term(field)}"
        return super().subject(path)

    def term(self, field: str) -> str:
        header = self.columns[field].header if field in self.columns else field
        return field if header == field else quoted(header)

    def refusal(self, path: Path, complaint: str, kind: type[ApportionError] = Invalid) -> ApportionError:
        match path:
            case ("nodes", int(index), _):
                return kind(f"{self.subject(path)} {complaint}", field=path_text(path), row=self.rows[index])
        return super().refusal(path, complaint, kind)


def read_node_table(table: Table) -> tuple[Source, list[str]]:
    columns, warnings = choose_columns(table)
    if not columns.keys() & {"service_rate", "service_time"}:
        raise Invalid(
            f"Row {table.header_row}: the header needs a column service_rate or service_time, "
            f"but has the {listed('column', table.header, 12)}.",
            row=table.header_row,
        )
    source = TableSource({"nodes": []}, [], columns)
    warnings += _gather(table, source)
    if not source.rows:
        raise Invalid("The CSV has a header but no rows of nodes.", field="nodes")
    _settle_numbers(source, table.delimiter)
    return source, warnings + table.warnings


def _gather(table: Table, source: TableSource) -> list[str]:
    width = max(column.position for column in source.columns.values()) + 1
    unnamed = [position for position, header in enumerate(table.header) if not header]
    remarks: dict[str, list[int]] = {}
    for count, (number, cells) in enumerate(table.rows()):
        if count >= MAX_NODES:
            raise TooLarge(f"The CSV has more than {MAX_NODES:,} nodes, which is the limit.", field="nodes")
        if len(cells) < width:
            remarks.setdefault("Shorter than the header, so the last cells were taken as empty", []).append(
                number
            )
        cells += [""] * (len(table.header) - len(cells))
        if any(cells[position] for position in unnamed):
            remarks.setdefault("Cells under no header were ignored", []).append(number)
        node: dict[str, Any] = {}
        for field, column in source.columns.items():
            cell = cells[column.position]
            is_blank = cell.casefold() in BLANKS or cell.casefold() == _ABSENT.get(field)
            if cell and (field == "name" or not is_blank):
                node[field] = cell
        source.document["nodes"].append(node)
        source.rows.append(number)
    return [f"{remark}: {rows_text(rows)}." for remark, rows in remarks.items()]


def _settle_numbers(source: TableSource, delimiter: str) -> None:
    """Give every number a decimal point, and its column's unit if it has none of its own."""
    nodes = source.document["nodes"]
    places = [(index, field) for index, node in enumerate(nodes) for field in node if field not in _TEXT]
    for index, field in places:
        if source.columns[field].unit == "%" and not nodes[index][field].endswith("%"):
            nodes[index][field] += "%"
    decimals = Decimals((nodes[index][field] for index, field in places), delimiter)
    for index, field in places:
        try:
            cell = decimals.plain(nodes[index][field])
        except Invalid as error:
            raise source.refusal(("nodes", index, field), error.detail) from None
        unit = source.columns[field].unit
        nodes[index][field] = f"{cell} {unit}" if unit and is_plain_number(cell) else cell
