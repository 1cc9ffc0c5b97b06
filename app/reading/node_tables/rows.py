"""A table of nodes as a system document."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from app.reading.decimals import Decimals
from app.reading.documents import parse_document
from app.reading.money import split_currency
from app.reading.node_tables.columns import choose_columns, gives_speed, with_units
from app.reading.node_tables.curves import settle_curves
from app.reading.node_tables.headers import PRICES, STAGE, TEXTS, Column
from app.reading.node_tables.meanings import is_out_of_service, settle_speeds, settle_zeros
from app.reading.node_tables.source import TableSource
from app.reading.node_tables.stages import fill_stages, in_stages, lift_pool_fields
from app.reading.tables import BLANKS, MAX_COLUMNS, Table, rows_text
from app.reading.text import listed, quoted
from app.reading.units import is_plain_number
from solver.errors import ApportionError, Invalid, TooLarge
from solver.system import MAX_NODES

_FOR_EVER = ("never", "inf", "infinite", "infinity", "\u221e")
_NO_LIMIT = ("unlimited", "no limit", *_FOR_EVER)
_ABSENT = {"mttf": _FOR_EVER, "mtbf": _FOR_EVER} | dict.fromkeys(
    ("queue_limit", "max_rate", "timeout", "rate_window"), _NO_LIMIT
)
_PERIOD = re.compile(r"([^x\xd7*]+)[x\xd7*]([^x\xd7*]+)")

Row = tuple[int, list[str]]


def read_node_table(
    table: Table, warnings: list[str], *, time_unit: str = "s", needs_speed: bool = True
) -> TableSource:
    """The table's nodes as a document whose values are text, each with its column's unit.

    Args:
        table: Found with `score_header`.
        warnings: Gains whatever was ignored or had to be interpreted, even if the table is then refused.
        time_unit: That of plain numbers.
        needs_speed: False where another file may give the speeds.

    Raises:
        Invalid: The header cannot be used. Faults in rows wait for `refusing_all_faults`.
        TooLarge: There are too many rows.
    """
    rows, faults = _rows(table)
    header = table.header
    if rows and (merged := with_units(header, _padded(rows[0][1], header), rows[0][0])):
        header, rows = merged, rows[1:]
    if len(rows) + len(faults) > MAX_NODES:
        raise TooLarge(f"The table has more than {MAX_NODES:,} nodes, which is the limit.", field="nodes")
    if not rows and not faults:
        raise Invalid("The table has a header but no rows of nodes.", field="nodes")
    columns, remarks = choose_columns(header, table.header_row, [_padded(cells, header) for _, cells in rows])
    warnings += remarks
    if needs_speed and rows and not gives_speed(columns):
        raise Invalid(
            f"Row {table.header_row}: the header needs a column service_rate or service_time, or two "
            f"percentiles such as p50 and p99, but has the {listed('column', table.header, 12)}.",
            row=table.header_row,
        )
    warnings += _layout_warnings(rows, header, columns) + table.warnings
    nodes = [_node(_padded(cells, header), columns) for _, cells in rows]
    source = TableSource({"nodes": nodes}, [number for number, _ in rows], columns, faults)
    _settle_numbers(source, table.delimiter)
    warnings += fill_stages(source) + lift_pool_fields(source)
    source = _in_service(source, warnings)
    _settle_lists(source)
    warnings += settle_curves(source) + settle_zeros(source) + settle_speeds(source, time_unit)
    return in_stages(source, warnings)


def _rows(table: Table) -> tuple[list[Row], dict[int, ApportionError]]:
    """The rows of data, and a refusal for each that is too wide."""
    rows: list[Row] = []
    faults: dict[int, ApportionError] = {}
    width = len(table.header)
    # With room to spare, the table does not stop at the first row that is too wide.
    for number, cells in replace(table, header=[*table.header, *[""] * MAX_COLUMNS]).rows():
        if any(cells[width:]):
            advice = f"Put quotes round any cell that holds {quoted(table.delimiter)}."
            faults[number] = Invalid(
                f"Row {number} has more cells than the header's {width}. {advice}", row=number
            )
        elif cells != table.header:
            rows.append((number, cells))
        if len(rows) + len(faults) > MAX_NODES + 1:  # One may be a row of units.
            break
    return rows, faults


def _padded(cells: list[str], header: list[str]) -> list[str]:
    return cells + [""] * (len(header) - len(cells))


def _layout_warnings(rows: list[Row], header: list[str], columns: dict[str, Column]) -> list[str]:
    width = max((column.position for column in columns.values()), default=0) + 1
    unnamed = [position for position, title in enumerate(header) if not title]
    found = {
        "Shorter than the header, so the last cells were taken as empty": [
            number for number, cells in rows if len(cells) < width
        ],
        "Cells under no header were ignored": [
            number for number, cells in rows if any(cells[at] for at in unnamed if at < len(cells))
        ],
    }
    return [f"{remark}: {rows_text(numbers)}." for remark, numbers in found.items() if numbers]


def _node(cells: list[str], columns: dict[str, Column]) -> dict[str, Any]:
    node = {}
    for field, column in columns.items():
        cell = cells[column.position]
        is_blank = cell.casefold() in BLANKS or cell.casefold() in _ABSENT.get(field, ())
        if cell and (field == "name" or not is_blank):
            node[field] = cell
    return node


def _settle_numbers(source: TableSource, delimiter: str) -> None:
    """Give every number a decimal point, and its column's unit if it has none of its own."""
    nodes = source.document["nodes"]
    places = [(index, field) for index, node in enumerate(nodes) for field in node if field not in TEXTS]
    for index, field in places:
        if source.columns[field].unit == "%" and not nodes[index][field].endswith("%"):
            nodes[index][field] += "%"
    currencies = {}
    for index, field in (place for place in places if place[1] in PRICES):
        currency, nodes[index][field] = split_currency(nodes[index][field])
        currencies[index, field] = currency or source.columns[field].currency
    decimals = Decimals((nodes[index][field] for index, field in places), delimiter)
    for index, field in places:
        try:
            cell = decimals.plain(nodes[index][field])
        except Invalid as error:
            source.note_fault(index, field, error.detail)
            continue
        unit = source.columns[field].unit
        cell = f"{cell} {unit}" if unit and is_plain_number(cell) else cell
        if currency := currencies.get((index, field)):
            cell = f"{currency} {cell}" if currency.isalpha() else currency + cell
        nodes[index][field] = cell


def _in_service(source: TableSource, warnings: list[str]) -> TableSource:
    pairs = list(zip(source.document["nodes"], source.rows, strict=True))
    kept = [(node, row) for node, row in pairs if not is_out_of_service(node)]
    if not kept or len(kept) == len(pairs):  # If all are, each is refused for its 0.
        return source
    stages = {node.get(STAGE) for node, _ in kept}
    for index, (node, _) in enumerate(pairs):
        if node.get(STAGE) not in stages:
            source.note_fault(index, STAGE, f"is {quoted(node.get(STAGE))}, where no node has any capacity.")
    idle = [node.get("name") or f"row {row}" for node, row in pairs if is_out_of_service(node)]
    warnings.append(f"Left out, having no capacity: {listed('node', idle)}.")
    document = source.document | {"nodes": [node for node, _ in kept]}
    return replace(source, document=document, rows=[row for _, row in kept])


def _settle_lists(source: TableSource) -> None:
    """A cell holds a list as JSON does, or with semicolons: "5ms; 9ms", and "9s x 0.9; 1s x 1.9"."""
    for index, node in enumerate(source.document["nodes"]):
        if (cell := node.get("service_time", "")).startswith("{"):
            with suppress(ApportionError):  # It stays text, and is refused as no time.
                node["service_time"] = parse_document(cell)
        if re.search("[0-9]", cell := node.get("service_shape", "")):
            try:
                node["service_shape"] = _bracketed(cell) or re.split(r" *; *| +(?=[0-9.])", cell)
            except ApportionError:
                source.note_fault(index, "service_shape", f"is not a list of times: {quoted(cell)}.")
    if cell := source.document.get("load_profile"):
        periods = [_PERIOD.fullmatch(part) for part in cell.strip("; ").split(";")]
        if not cell.startswith("[") and not all(periods):
            raise source.refusal(
                ("load_profile",), f'must be as in "9s x 0.9; 1s x 1.9", not {quoted(cell)}.'
            )
        source.document["load_profile"] = _bracketed(cell) or [
            {"duration": period[1].strip(), "factor": period[2].strip()} for period in periods if period
        ]


def _bracketed(cell: str) -> Any:
    return parse_document(f"cell: {cell}")["cell"] if cell.startswith("[") else None
