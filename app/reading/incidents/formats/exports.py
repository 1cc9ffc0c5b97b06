"""The JSON of particular products, and of any other, as flat records."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np

from app.reading.incidents.columns import roles_in
from app.reading.incidents.formats.base import Record
from app.reading.json_stream import Item
from app.reading.tables import header_words
from app.reading.text import quoted
from solver.errors import Invalid

Remarks = dict[str, None]
"""Warnings, each once and in order."""

_DEEPEST_FIELD = 3
_UPTIME_ROBOT_STATES = {"1": "down", "2": "up", "98": "up", "99": "unknown"}
_GATUS_STATES = {"HEALTHY": "up", "UNHEALTHY": "down"}
_OWN_LOGS = ("incidents", "outages", "downtimes", "events")
_SAMPLE_STATES = ("down", "up", "unknown")


@dataclass(frozen=True)
class Export:
    fits: Callable[[Item], bool]
    records: Callable[[Item, Remarks], Iterator[Record]]
    named: dict[str, str] = field(default_factory=dict)
    """The header of each role that the product fixes."""
    is_unix: bool = False
    may_lack_node: bool = False
    qualifier: str | None = None
    """The field that tells apart nodes of the same name."""


def has_time(item: Item) -> bool:
    """Whether the object has a field that could be a start or a row's time."""
    return not roles_in(list(flattened(item))).isdisjoint({"start", "time"})


def flattened(item: Item, prefix: str = "", depth: int = 1) -> Record:
    """Fields as text, those of inner objects as `service.name`. Lists are left out."""
    record = {}
    for key, value in item.items():
        if isinstance(value, str):
            record[prefix + key] = value.strip()
        elif isinstance(value, dict):
            record |= flattened(value, f"{prefix}{key}.", depth + 1) if depth < _DEEPEST_FIELD else {}
        elif not isinstance(value, list):
            record[prefix + key] = "" if value is None else str(value).lower()
    return record


def _objects(value: Any) -> list[Item]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _names(value: Any) -> list[str]:
    members = value if isinstance(value, list) else []
    names = (each.get("name") if isinstance(each, dict) else each for each in members)
    return list(dict.fromkeys(name.strip() for name in names if isinstance(name, str)))


def _statuspage(incident: Item, remarks: Remarks) -> Iterator[Record]:
    """A record for each component that the incident touched."""
    fields = flattened(incident)
    if fields.get("status") == "scheduled":
        return
    updates = _objects(incident.get("incident_updates"))
    touched = [each for update in updates for each in _objects(update.get("affected_components"))]
    harmed = [each for each in touched if each.get("new_status") != "operational"]
    closings = (flattened(update) for update in updates if update.get("status") in ("resolved", "completed"))
    fields["started_at"] = fields.get("started_at") or fields.get("created_at", "")
    fields["resolved_at"] = fields.get("resolved_at") or next(
        (update.get("display_at") or update.get("created_at", "") for update in closings), ""
    )
    with suppress(ValueError, TypeError):
        if datetime.fromisoformat(fields["resolved_at"]) < datetime.fromisoformat(fields["started_at"]):
            remarks["Incidents that were posted after their end were taken to have no length."] = None
            fields["started_at"] = fields["resolved_at"]
    if fields.get("impact") in ("none", "minor", "maintenance"):
        remarks[
            "Incidents whose impact is none, minor or maintenance count as outages, unless the option where "
            "drops them, as impact=major,critical does."
        ] = None
    for name in _names(incident.get("components")) or _names(harmed) or [""]:
        yield fields | {"component": name}


def _prometheus(series: Item, remarks: Remarks) -> Iterator[Record]:
    """A record for each change of a series of 0 and 1. A missing sample is time that was not watched."""
    labels = flattened(series["metric"])
    metric = labels.get("__name__", "up")
    try:
        numbers = np.fromiter(map(float, chain.from_iterable(series["values"])), float)
        times, values = numbers.reshape(len(series["values"]), 2).T
    except (KeyError, TypeError, ValueError):
        raise Invalid(
            "A Prometheus answer must come from a range query of up: /api/v1/query_range."
        ) from None
    if metric == "ALERTS" or not (np.isin(values, (0, 1)) | np.isnan(values)).all():
        raise Invalid("A Prometheus series must be 1 while its node is up and 0 while it is down, as up is.")
    if metric not in ("up", "probe_success"):
        remarks[f"In the series {quoted(metric)}, 1 was taken for up and 0 for down."] = None
    if not len(times):
        return
    order = np.argsort(times)
    times, states = times[order], np.nan_to_num(values[order], nan=2).astype(int)
    steps = np.diff(times)
    # Gaps make some steps long, and a restart of the scraper makes one short.
    step = np.quantile(steps[steps > 0], 0.25, method="lower") if (steps > 0).any() else 0.0
    gaps = np.flatnonzero(steps > 1.5 * step)
    times = np.r_[times[0], np.insert(times, gaps + 1, times[gaps] + step), times[-1]]
    states = np.r_[2, np.insert(states, gaps + 1, 2), 2]
    remarks["An outage that fell between two samples is missed, so mttf and mttr may both be high."] = None
    labels["series"] = str(sorted(labels.items()))
    for at in np.flatnonzero(np.diff(states, prepend=-1)).tolist():
        yield labels | {"sample time": f"{times[at]:.4f}", "sample state": _SAMPLE_STATES[states[at]]}


def _uptime_robot(monitor: Item, _: Remarks) -> Iterator[Record]:
    for entry in map(flattened, _objects(monitor.get("logs"))):
        kind = entry.get("type", "").removesuffix(".0")
        yield {
            "monitor": str(monitor.get("friendly_name", "")),
            "datetime": entry.get("datetime", ""),
            "state": _UPTIME_ROBOT_STATES.get(kind, kind),
            "duration (s)": entry.get("duration", ""),
            "reason": entry.get("reason.detail", ""),
        }


def _pager_duty(incident: Item, _: Remarks) -> Iterator[Record]:
    """Older answers give no resolved_at, but then the last change is the resolution."""
    fields = flattened(incident)
    status = "".join(header_words(fields.get("status", "")))
    if not fields.get("resolved_at") and status not in ("resolved", "triggered", "acknowledged"):
        raise Invalid(f"A PagerDuty incident has no resolved_at, and the unknown status {quoted(status)}.")
    last_change = fields.get("last_status_change_at", "") if status == "resolved" else ""
    yield fields | {"resolved_at": fields.get("resolved_at") or last_change}


def _gatus(endpoint: Item, remarks: Remarks) -> Iterator[Record]:
    """Its events are the changes of state, and reach further back than its results, which are the checks."""
    fields = flattened(endpoint)
    changes = [
        (event.get("timestamp", ""), _GATUS_STATES.get(kind, kind))
        for event in map(flattened, _objects(endpoint.get("events")))
        if (kind := event.get("type", "").upper()) != "START"
    ]
    checks = [
        (result.get("timestamp", ""), "up" if result.get("success") == "true" else "down")
        for result in map(flattened, _objects(endpoint.get("results")))
    ]
    if changes:
        # The latest check shows for how long the last state has held.
        checks = [max(checks)] if checks and max(checks)[0] > max(changes)[0] else []
    else:
        remarks["Gatus lists only its latest checks. An endpoint's own statuses page has its events too."] = (
            None
        )
    for time, state in changes + checks:
        yield {name: fields.get(name, "") for name in ("name", "group", "key")} | {
            "time": time,
            "state": state,
        }


def _upptime(_: Item, __: Remarks) -> Iterator[Record]:
    raise Invalid(
        "This is Upptime's summary, which adds up each day's downtime and does not say how long a site was "
        "watched. Upptime opens an issue for each outage: export those, with their createdAt and closedAt."
    )


def _nested(parent: Item, remarks: Remarks) -> Iterator[Record]:
    """A node with its incidents in a list of its own. Its lists of other kinds of row are left."""
    fields = {key: value for key, value in flattened(parent).items() if roles_in([key]) <= {"node"}}
    lists = {key: members for key in parent if (members := _objects(parent[key])) and has_time(members[0])}
    kinds = {key: roles_in(list(flattened(members[0]))) - {"end"} for key, members in lists.items()}
    main = next((key for key in _OWN_LOGS if key in lists), next(iter(lists), ""))
    for key, members in lists.items():
        if kinds[key] == kinds[main]:
            yield from (flattened(member) | fields for member in members)
        else:
            remarks[f"The JSON's list {quoted(key)} was not read."] = None


def _has_nested(item: Item) -> bool:
    own = roles_in(list(flattened(item)))
    lists = [key for key, value in item.items() if any(map(has_time, _objects(value)[:1]))]
    is_log = not {"incidents", "outages", "downtimes"}.isdisjoint(lists) and "end" not in own
    return "node" in own and bool(lists) and (is_log or own.isdisjoint({"start", "time"}))


def _plain(item: Item, _: Remarks) -> Iterator[Record]:
    """One record, or one for each name in a list such as `hosts`."""
    record = flattened(item)
    for key, value in item.items():
        if isinstance(value, list) and roles_in([key.removesuffix("s")]) == {"node"}:
            yield from (record | {key.removesuffix("s"): name} for name in _names(value) or [""])
            return
    yield record


PRODUCTS = {
    "Statuspage": Export(
        lambda item: "incident_updates" in item or {"impact", "components", "resolved_at"} <= item.keys(),
        _statuspage,
        {"node": "component", "start": "started_at", "end": "resolved_at"},
        may_lack_node=True,
    ),
    "Prometheus": Export(
        lambda item: isinstance(item.get("metric"), dict),
        _prometheus,
        {"node": "instance", "start": "sample time", "state": "sample state", "check": "series"},
        is_unix=True,
    ),
    "UptimeRobot": Export(lambda item: {"friendly_name", "logs"} <= item.keys(), _uptime_robot, is_unix=True),
    "Gatus": Export(
        lambda item: (
            {"name", "key"} <= item.keys()
            and any({"success", "timestamp"} <= result.keys() for result in _objects(item.get("results"))[:1])
        ),
        _gatus,
        {"node": "name", "start": "time", "state": "state"},
        qualifier="group",
    ),
    "Upptime": Export(lambda item: {"slug", "uptime", "dailyMinutesDown"} <= item.keys(), _upptime),
    "PagerDuty": Export(
        lambda item: {"incident_number", "created_at"} <= item.keys(),
        _pager_duty,
        {"node": "service.summary", "start": "created_at", "end": "resolved_at"},
    ),
}
NESTED = Export(_has_nested, _nested)
PLAIN = Export(lambda _: True, _plain)
