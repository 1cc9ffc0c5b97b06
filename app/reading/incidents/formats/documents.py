"""JSON and JSON Lines: finding the objects that are the log's rows."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from app.reading.incidents.columns import Named, roles_in, score_header
from app.reading.incidents.formats.base import SAMPLE_ROWS, Record, Rows, record_rows
from app.reading.incidents.formats.exports import (
    NESTED,
    PLAIN,
    PRODUCTS,
    Export,
    Remarks,
    flattened,
    has_time,
)
from app.reading.json_stream import Item, JsonCursor, Keys
from app.reading.streams import TextStream
from app.reading.text import quoted
from solver.errors import Invalid, Unreadable

_START = re.compile(r'(?:\s*+(?:```|#|//).*+)*+\s*(?:\{\s*["}]|\[\s*[\[\]{])')
_NEXT_OBJECT = re.compile(r"\}\s*\n\s*\{")
# Keys under which an answer lists its rows.
_LISTS = {
    "incidents",
    "outages",
    "events",
    "data",
    "result",
    "results",
    "items",
    "records",
    "rows",
    "monitors",
}
_LISTS |= {"alerts", "logs", "entries", "downtimes"}
_LIST_NAME = "list"
# Statuspage lists these beside its incidents, in the same form.
_PLANNED = ("scheduled_maintenances",)


def read_json(stream: TextStream, named: Named) -> Rows | None:
    """Rows are numbered by their objects, from 1.

    Raises:
        Unreadable: The JSON is broken, or holds no objects.
    """
    if not _START.match(stream.head):
        return None
    by_line = _is_one_row_a_document(stream)

    def items() -> Iterator[tuple[Keys, Item]]:
        return JsonCursor(stream).documents() if by_line else JsonCursor(stream).listed()

    lists = _first_lists(items(), named)
    if not lists:
        raise Unreadable(
            "The JSON lists no incidents. It needs a list of objects with fields such as node, start and end."
        )
    chosen = max(lists, key=lambda keys: _rank(keys, lists[keys], named))
    export = _export_of(lists[chosen])
    # As in {"web-1": [...], "web-2": [...]}.
    is_keyed = export is PLAIN and bool(chosen) and chosen[-1] not in _LISTS
    remarks: Remarks = {}

    def is_read(keys: Keys, item: Item) -> bool:
        sibling = is_keyed and len(keys) == len(chosen) and keys[:-1] == chosen[:-1]
        if keys == chosen or (sibling and has_time(item)):
            return True
        if has_time(item) and len(remarks) < 10:
            remarks[f"The JSON's list {quoted('.'.join(keys))} was not read."] = None
        return False

    def records() -> Iterator[tuple[int, Record]]:
        decided: dict[Keys, bool] = {}
        first_qualifiers: dict[str, str] = {}
        number = 0
        for keys, item in items():
            if keys not in decided:
                decided[keys] = is_read(keys, item)
            if decided[keys]:
                number += 1
                if export.is_unix and not export.fits(item):
                    raise Invalid(f"Row {number} is not of the same form as the others.", row=number)
                for record in export.records(item, remarks):
                    if export.qualifier:
                        name, qualifier = record[export.named["node"]], record[export.qualifier]
                        if first_qualifiers.setdefault(name, qualifier) != qualifier:
                            record[export.named["node"]] = f"{qualifier}/{name}"
                    yield number, record | {_LIST_NAME: keys[-1]} if is_keyed else record

    rows = record_rows(records, lambda: list(remarks))
    if not rows.header:
        raise Invalid("The log has no incidents.")
    fixed = {role: name for role, name in export.named.items() if name in rows.header}
    if "node" not in fixed and "node" not in roles_in(rows.header):
        if is_keyed and sum(map(has_time, (each[0] for each in lists.values()))) > 1:
            fixed["node"] = _LIST_NAME
        elif export.is_unix and "job" in rows.header:
            fixed["node"] = "job"
    return replace(rows, named=fixed, is_unix=export.is_unix, may_lack_node=export.may_lack_node)


def _is_one_row_a_document(stream: TextStream) -> bool:
    """True of JSON Lines; false of one answer, or of several pages, that list the rows."""
    cursor = JsonCursor(stream)
    is_short = len(stream.head) == sum(map(len, islice(stream.chunks(), 4)))
    if cursor.next_document() != "{" or not (
        is_short or _NEXT_OBJECT.search(stream.head) or _is_series(stream.head)
    ):
        return False
    first = cursor.value()
    export, has_more = _export_of([first]), bool(cursor.next_document())
    if export is not PLAIN and (export is not NESTED or has_more):
        return True
    holders = [first, *(value for value in first.values() if isinstance(value, dict))]
    lists = {key: value for each in holders for key, value in each.items() if isinstance(value, list)}
    if not _LISTS.isdisjoint(lists):
        return False
    holds_rows = any(
        isinstance(each, dict) and has_time(each) for value in lists.values() for each in value[:1]
    )
    return not holds_rows or (has_time(first) and has_more)


def _is_series(head: str) -> bool:
    return bool(re.match(r'\s*\{\s*"metric"', head))


def _first_lists(items: Iterator[tuple[Keys, Item]], named: Named) -> dict[Keys, list[Item]]:
    """A few objects of each list, as far as the first long one that could be the log."""
    lists: dict[Keys, list[Item]] = {}
    for count, (keys, item) in enumerate(items, 1):
        if len(some := lists.setdefault(keys, [])) < 20:
            some.append(
                {key: value[:20] if isinstance(value, list) else value for key, value in item.items()}
            )
        if (
            len(some) == 1
            and any(export.fits(item) for export in PRODUCTS.values())
            and keys[-1:] != _PLANNED
        ):
            break
        if count % SAMPLE_ROWS == 0 and (
            not keys or any(_rank(each, lists[each], named)[1] for each in lists)
        ):
            break
    return lists


def _rank(keys: Keys, items: list[Item], named: Named) -> tuple[bool, bool, bool, int]:
    export, header = _export_of(items), list(flattened(items[0]))
    is_named = not {*named.values()}.isdisjoint(header)
    return (
        export is not PLAIN and keys[-1:] != _PLANNED,
        export is not PLAIN or has_time(items[0]) or is_named,
        not _LISTS.isdisjoint(keys[-1:]),
        score_header(header, named),
    )


def _export_of(items: list[Item]) -> Export:
    return next(export for export in (*PRODUCTS.values(), NESTED, PLAIN) if any(map(export.fits, items)))
