"""A fitted pool as a YAML file for people: with units, and with where each figure came from."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import yaml

from app.reading.canonical import system_document
from app.reading.requests.answer import Basis, Check
from app.reading.units import convert, format_time
from solver.system import System

# By node name (None for the pool) and field.
Origins = Mapping[tuple[str | None, str], Basis]
Entry = dict[str, Any]

_WIDTH = 110
_MEAN_TIMES = {"service_rate": "service_time", "failure_rate": "mttf", "repair_rate": "mttr"}
_TIMES = ("detection_delay", "timeout", "rate_window")
_RATES = ("arrival_rate", "max_rate", "measured_up_to")
# The fields in which the nodes of a kind may differ, and the lists that then hold them.
_LISTS = {"name": "names", "address": "addresses", "weight": "weights"}
_FIRST = (
    *("kind", "name", "names", "address", "addresses", "model", "weight", "weights"),
    *("servers", "cores", "slowdown", "service_rate", "service_cv", "measured_up_to", "service_shape"),
)
_COMMENTS: dict[Basis, str] = {
    "given": "given",
    "configuration": "from the configuration",
    "measured": "measured",
    "inferred": "inferred, not measured",
    "guess": "GUESS: {source} cannot show this",
}
# What every YAML reader takes as text. Anything else is quoted.
_PLAIN = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)\Z)[A-Za-z][\w.-]*", re.ASCII)


def system_yaml(system: System, origins: Origins, source: str = "the log") -> str:
    """The file, with figures to six digits. `system` is one pool, in seconds, that was fitted to `source`."""
    document = system_document(system)
    nodes, profile = document.pop("nodes"), document.pop("load_profile", [])
    del document["time_unit"]
    if (None, "dispatch") in origins:
        document.setdefault("dispatch", "random")
    shape = document.pop("service_shape", None)
    lines = [line for field in document for line in _field(field, document[field], origins, None, source)]
    lines += ["", "nodes:"]
    for node, its in zip(nodes, system.nodes, strict=True):
        node |= ({} if its.shares_processors else {"servers": its.servers}) | (
            {"kind": its.kind} if its.kind else {}
        )
    for members in _alike(nodes):
        entry = _entry(members)
        fields = [
            *(field for field in _FIRST if field in entry),
            *(field for field in entry if field not in _FIRST),
        ]
        own = [
            line
            for field in fields
            for line in _field(field, entry[field], origins, members[0]["name"], source)
        ]
        lines += [f"  - {own[0]}", *(f"    {line}" for line in own[1:])]
    if shape:
        lines += ["", *_field("service_shape", shape, origins, nodes[0]["name"], source)]
    if profile:
        lines += [
            "",
            f"load_profile:  # measured: the peaks and lulls in {source}, as factors of arrival_rate",
        ]
        lines += [
            f"  - {{duration: {_time(each['duration'])}, factor: {each['factor']:.6g}}}" for each in profile
        ]
    return "\n".join(lines) + "\n"


def _alike(nodes: list[Entry]) -> list[list[Entry]]:
    """The nodes that one entry can stand for: those of a kind that differ in nothing but `_LISTS`."""
    groups: dict[str, list[Entry]] = {}
    for node in nodes:
        shared = {
            field: None if field in _LISTS and "kind" in node else value for field, value in node.items()
        }
        groups.setdefault(json.dumps(shared), []).append(node)
    return list(groups.values())


def _entry(members: list[Entry]) -> Entry:
    entry = dict(members[0])
    for field, plural in _LISTS.items() if len(members) > 1 else ():
        values = [member.get(field) for member in members]
        if field in entry and (field != "weight" or len(set(values)) > 1):
            del entry[field]
            entry[plural] = values
    return entry


def heading(check: Check, warnings: Sequence[str], source: str = "the log") -> str:
    """The comment that goes above the file."""
    paragraphs = [
        f"Fitted to {check.requests:,} requests over {format_time(check.duration, 's')}, in the format "
        f"{check.format}."
    ]
    for label, figures in ((source.capitalize(), check.log), ("This system, with no outages", check.fitted)):
        times = {"mean": figures.mean_response_time, "p99": figures.p99}
        if known := [f"{name} {format_time(time, 's')}" for name, time in times.items() if time is not None]:
            paragraphs.append(f"{label}: {', '.join(known)}.")
    lines = [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, _WIDTH - 2)]
    for warning in warnings:
        printable = "".join(sign if sign.isprintable() else " " for sign in warning)
        lines += textwrap.wrap(
            printable, _WIDTH - 2, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
    return "".join(f"# {line}\n" for line in lines) + "\n"


def _field(field: str, value: Any, origins: Origins, node: str | None, source: str) -> Iterator[str]:
    name = _MEAN_TIMES.get(field, field) if value else field
    basis = origins.get((node, "weight" if field == "weights" else name))
    comment = (
        f"  # {_COMMENTS[basis].format(source=source)}"
        if basis
        else "  # from the incident log"
        if name in ("mttf", "mttr")
        else ""
    )
    if field in _LISTS.values():
        yield from _packed(
            f"{field}: [",
            [_text(each) if isinstance(each, str) else f"{each:.6g}" for each in value],
            comment,
        )
        return
    if isinstance(value, list):
        yield f"{name}: [{comment or '  #'}{';' if comment else ''} equally likely times, scaled to the mean"
        yield from textwrap.wrap(
            ", ".join(f"{time:.6g}" for time in value) + "]",
            _WIDTH - 4,
            initial_indent="  ",
            subsequent_indent="  ",
        )
        return
    if name != field or field in _TIMES:
        written = _time(value if field in _TIMES else 1 / value)
    elif field in _RATES:
        unit = next((unit for unit in ("s", "min", "h") if convert(value, unit, "s") >= 0.1), "d")
        written = f"{convert(value, unit, 's'):.6g}/{unit}"
    elif field == "slowdown":
        written = "{" + ", ".join(f'"{jobs}": {factor:.6g}' for jobs, factor in value.items()) + "}"
    elif isinstance(value, str):
        written = _text(value)
    else:
        written = str(value).lower() if isinstance(value, int) else f"{value:.6g}"
    yield f"{name}: {written}{comment}"


def _packed(start: str, items: list[str], comment: str) -> list[str]:
    """A list on as few lines as it needs. No item is broken, since a name may hold spaces."""
    lines = [start + items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) < _WIDTH - 7:
            lines[-1] += f", {item}"
        else:
            lines[-1:] = [lines[-1] + ",", f"  {item}"]
    return [*lines[:-1], f"{lines[-1]}]{comment}"]


def _time(seconds: float) -> str:
    unit = next((unit for unit in ("d", "h", "min") if convert(seconds, "s", unit) >= 2), "s")
    unit = "ms" if seconds < 1 else unit
    return f"{convert(seconds, 's', unit):.6g}{unit}"


def _text(value: str) -> str:
    if _PLAIN.fullmatch(value):
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=value.isprintable(), width=10**9).strip()
