"""A table with a Stage column as a pipeline, and the columns that describe a whole pool."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

from app.reading.node_tables.headers import POOL_FIELDS, STAGE
from app.reading.node_tables.source import TableSource
from app.reading.tables import rows_text
from app.reading.text import quoted

Node = dict[str, Any]

_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})(?![0-9.]).*")
_MOST_NAMED = 12


def fill_stages(source: TableSource) -> list[str]:
    """An empty cell continues the stage above it, as a workbook's merged cells do."""
    nodes, filled = source.document["nodes"], []
    if not any(STAGE in node for node in nodes):
        return []
    spellings: dict[str, str] = {}
    for index, (node, row) in enumerate(zip(nodes, source.rows, strict=True)):
        if STAGE in node:
            node[STAGE] = spellings.setdefault(_folded(node[STAGE]), node[STAGE])
        elif spellings:
            node[STAGE] = nodes[index - 1][STAGE]
            filled.append(row or 0)
        else:
            source.note_fault(index, STAGE, "is empty. Give each node's stage.")
    remark = f"An empty cell under {source.term(STAGE)} was taken as the stage above it"
    return [f"{remark}: {rows_text(filled)}."] if filled else []


def lift_pool_fields(source: TableSource) -> list[str]:
    """A column such as dispatch describes the pool, so one filled cell is enough, and all must agree.

    Where only each stage's rows agree, the cells stay for `in_stages`.
    """
    warnings, nodes = [], source.document["nodes"]
    for field in (field for field in POOL_FIELDS if field in source.columns):
        filled = [node for node in nodes if field in node]
        said = {(node.get(STAGE), node[field].casefold().replace(" ", "")) for node in filled}
        if len({cell for _, cell in said}) == 1:
            source.document[field] = filled[0][field]
        elif field != "load_profile" and len(said) == len({stage for stage, _ in said}):
            continue
        elif filled:
            warnings.append(
                f"Ignored the column {quoted(source.columns[field].header)}: it describes the whole pool, "
                "but its rows differ."
            )
        for node in filled:
            del node[field]
    return warnings


def in_stages(source: TableSource, warnings: list[str]) -> TableSource:
    """The nodes as a pipeline, if they are of several stages."""
    members: dict[str, list[tuple[Node, int | None]]] = {}
    for node, row in zip(source.document["nodes"], source.rows, strict=True):
        members.setdefault(node.pop(STAGE, ""), []).append((node, row))
    if len(members) < 2:
        _take_pool_fields(source.document, source.document["nodes"])
        return source
    names = _in_order(list(members))
    stages = []
    for name in names:
        nodes = [node for node, _ in members[name]]
        if "name" not in source.columns and len(nodes) == 1:
            nodes[0]["name"] = name
        stages.append(_take_pool_fields({"name": name, "nodes": nodes}, nodes))
    order = ", then ".join(map(quoted, names[:_MOST_NAMED])) + (", and so on" if names[_MOST_NAMED:] else "")
    warnings.append(
        f"{quoted(source.columns[STAGE].header)} makes this a pipeline: each job passes through {order}. If "
        "any of the nodes can do a whole job, remove that column."
    )
    document = {field: value for field, value in source.document.items() if field != "nodes"}
    rows = [row for name in names for _, row in members[name]]
    return replace(source, document=document | {"stages": stages}, rows=rows)


def _folded(name: str) -> str:
    """Two spellings of one stage must not make two stages."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".:")


def _take_pool_fields(pool: dict[str, Any], nodes: list[Node]) -> dict[str, Any]:
    for node in nodes:
        pool |= {field: node.pop(field) for field in POOL_FIELDS if field in node}
    return pool


def _in_order(names: list[str]) -> list[str]:
    """By number where all are numbered alike, as "Op 10" and "Op 20" are; otherwise as they first appear."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(matches) < len(names) or len({match[1].casefold().strip() for match in matches}) > 1:
        return names
    return [match[0] for match in sorted(matches, key=lambda match: int(match[2]))]
