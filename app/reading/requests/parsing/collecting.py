"""A log's batches of rows, gathered into the `RequestLog` of one pool."""

import re
import unicodedata
from array import array
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from app.reading.date_columns import Dates
from app.reading.notes import refusing_with
from app.reading.places import suggestion
from app.reading.requests.log import NO_NODE, Codes, EarlierTries, RequestLog
from app.reading.requests.parsing.columns import score_header
from app.reading.requests.parsing.formats import open_reader
from app.reading.requests.parsing.repeats import NO_ID, join_tries, repeated_share
from app.reading.requests.parsing.rows import TOKENS, Choices, Converter, Reader, Rows, each_distinct
from app.reading.requests.parsing.transfers import with_transfers
from app.reading.streams import Content, open_text
from app.reading.tables import BLANKS
from app.reading.text import listed, quoted
from solver.arrays import Flags, Floats
from solver.errors import Invalid, TooLarge
from solver.progress import OnProgress, Progress, ignore_progress

MAX_NAMES = 100_000
# In seconds. Anything longer is a marker for "unknown", or a moment in a column of durations.
_LONGEST_REQUEST = 1e8
_LATEST = 1e12
_SAMPLE = 100_000
_TYPES = {"stamp": "d", "node": "i", "pool": "i", "failed": "b", "retried": "b", "id": "q"}
_TYPES |= {"is_large": "b", "reported": "b"}
_ORIGIN = re.compile(r"^(?:[A-Z]+ )?(?:\w+://[^/]*)?")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_ADDRESS = re.compile(r".*:\d+|unix:.*|[\d.]+")


def read_log(
    content: Content, choices: Choices, known: Collection[str] = (), progress: OnProgress = ignore_progress
) -> RequestLog:
    """Stream a log, and keep the requests of one pool.

    Args:
        content: The log, gzipped or not.
        choices: What the user said of it.
        known: Names and addresses from the user's other files. Of several pools, theirs is read.
        progress: Told of the requests read.

    Raises:
        Unreadable: The file is in no known format.
        Invalid: It has fewer than two requests, or an option does not suit it.
        TooLarge: It unpacks to more than the limit, or names more than `MAX_NAMES` nodes.
    """
    score = partial(score_header, choices=choices)
    stream = open_text(content, score, encoding=choices.encoding, sheet=choices.sheet, lenient=True)
    with refusing_with(stream.warnings):
        reader = open_reader(stream, choices)
    collector = _Collector(reader, choices)
    for rows in reader.batches:
        collector.add(rows)
        progress(Progress("Reading requests", collector.count))
    log = collector.log(known)
    if len(log.stamp) < 2:
        raise Invalid(" ".join(["Fewer than two requests were found, which gives no rate.", *log.warnings]))
    _refuse_unlikely_unit(log, reader.unitless)
    if log.reported is not None and not log.reported.any():
        raise Invalid(
            f"No request of the pool has a path that starts with {quoted(choices.path or '')}.", field="path"
        )
    log = replace(log, sample=choices.sample)
    return replace(log, warnings=stream.warnings + log.warnings + _doubts(log))


def _refuse_unlikely_unit(log: RequestLog, header: str | None) -> None:
    times = log.response[:_SAMPLE][np.isfinite(log.response[:_SAMPLE])]
    if header and len(times) and np.median(times) > np.ptp(log.stamp) > 0:
        raise Invalid(
            f"The column {quoted(header)} states no unit, and in seconds most requests would outlast the "
            "log. Give the option time_unit (--time-unit), such as ms.",
            field="time_unit",
        )


def _doubts(log: RequestLog) -> list[str]:
    doubts = []
    if log.sample < 1:
        doubts.append(
            f"The log holds {100 * log.sample:.3g}% of the requests, so its rates were multiplied by "
            f"{1 / log.sample:.3g}. A sample cannot show how many requests were in flight together, so it "
            "hides each node's capacity, the balancer's rule and short bursts. If errors or slow requests "
            "are always logged, its times are too long."
        )
    untimed = int((np.isnan(log.response) & ~log.failed).sum())
    if 0 < untimed < (~log.failed).sum():
        doubts.append(
            f"Requests with no readable duration, which count only as arrivals: {untimed:,}. If they were "
            "the slow ones, the service times are too short."
        )
    if log.work is not None and (unknown := int((np.isnan(log.work) & ~log.failed).sum())):
        doubts.append(f"Requests with no number in work_column, which the shape leaves out: {unknown:,}.")
    if garbled := [name for name in log.names if "\ufffd" in name]:
        doubts.append(
            f"Some letters could not be read in {listed('node', garbled)}, so nodes may have been mixed up. "
            "Give the option encoding, such as cp1252."
        )
    if share := repeated_share(log):
        doubts.append(
            f"{share:.0%} of the requests repeat another's time, node and duration. If lines were logged "
            "twice, or files overlap, every figure is wrong: take the copies out, as `sort -u` does."
        )
    return doubts


def _tidy(name: str) -> str:
    """One spelling for names that look the same."""
    name = _COLOUR.sub("", name).replace("\xa0", " ").strip()
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


class _Names:
    """Numbers each name at its first sight."""

    def __init__(self, noun: str, *, addresses: bool = False) -> None:
        self.noun, self.addresses = noun, addresses
        self.names: list[str] = []
        self.codes: dict[str, int] = {}

    def __call__(self, cells: Sequence[str]) -> Codes:
        for cell in sorted(set(cells).difference(self.codes)):
            name = _tidy(cell)
            # With no live server, nginx logs the upstream's name in place of an address.
            is_none = name.casefold() in BLANKS or (name.startswith("<") and name.endswith(">"))
            if is_none or (self.addresses and not _ADDRESS.fullmatch(name)):
                self.codes[cell] = NO_NODE
                continue
            if name not in self.codes:
                self.codes[name] = len(self.names)
                self.names.append(name)
            self.codes[cell] = self.codes[name]
        if len(self.codes) > MAX_NAMES:
            raise TooLarge(f"The log names more than {MAX_NAMES:,} {self.noun}s. Is that the right column?")
        return np.fromiter(map(self.codes.__getitem__, cells), np.int32, len(cells))


class _Collector:
    def __init__(self, reader: Reader, choices: Choices) -> None:
        self.reader, self.choices = reader, choices
        self.nodes, self.pools = _Names("node", addresses=reader.names_are_addresses), _Names("pool")
        self.since, self.until = self._edge("since", -_LATEST), self._edge("until", _LATEST)
        # Unlike NumPy's, these arrays grow in place, so the log is never held twice.
        self.columns: dict[str, array[Any]] = {}
        self.earlier = array("d")
        self.count = self.unsent = self.upgraded = self.outside = 0
        self.client_time = self.node_time = 0.0
        self.has_paths = False

    def _edge(self, option: str, default: float) -> float:
        if (text := getattr(self.choices, option)) is None:
            return default
        text = re.sub(r"(T[\d:.]+) (?=\d\d:?\d\d$)", r"\1+", text)  # A query string loses the plus.
        clocks: list[Converter | None] = [self.reader.clock, Dates(self.choices.date_order)]
        for clock in clocks:
            if clock and np.isfinite(moment := clock([text])[0]):
                return float(moment)
        raise Invalid(
            f"The option {option} must be a time such as 2025-03-31 14:05, not {quoted(text)}.", field=option
        )

    def add(self, rows: Rows) -> None:
        kept = np.abs(rows.stamp) < _LATEST
        self.reader.skipped += int((~kept).sum())
        self.outside += _drop(kept, (rows.stamp < self.since) | (rows.stamp > self.until))
        self.upgraded += _drop(kept, rows.upgraded)
        values: dict[str, NDArray[Any]] = {
            "stamp": rows.stamp,
            "failed": rows.failed,
            "retried": rows.retried,
        }
        if rows.node is not None:
            values["node"] = self.nodes(rows.node)
            # A failure with no node is demand that found none up.
            self.unsent += _drop(kept, (values["node"] == NO_NODE) & ~rows.failed)
        if rows.pool is not None:
            values["pool"] = self.pools(rows.pool)
        if rows.id is not None:
            values["id"] = np.array([NO_ID if cell.casefold() in BLANKS else hash(cell) for cell in rows.id])
        if rows.is_large is not None:
            values["is_large"] = rows.is_large
        if self.choices.path:
            values["reported"] = self._have_path(rows, self.choices.path)
        for name in ("response", "node_time", "service", "transfer", "work", *TOKENS):
            if (amounts := getattr(rows, name)) is not None:
                most = _LATEST if name in ("work", *TOKENS) else _LONGEST_REQUEST
                values[name] = np.where((amounts >= 0) & (amounts < most), amounts, np.nan)
        if rows.client_time is not None:
            both = kept & np.isfinite(values["response"]) & (np.abs(rows.client_time) < _LONGEST_REQUEST)
            self.client_time += rows.client_time[both].sum()
            self.node_time += rows.response[both].sum()
        if tries := [each for each in rows.earlier if kept[each[0]]]:
            at, names, offsets, times = zip(*tries, strict=True)
            request = self.count + np.cumsum(kept)[list(at)] - 1
            lengths = np.clip([offsets, times], 0, _LONGEST_REQUEST)
            self.earlier.frombytes(np.column_stack([request, self.nodes(names), *lengths]).tobytes())
        for name, column in values.items():
            kind = _TYPES.get(name, "f")
            self.columns.setdefault(name, array(kind)).frombytes(column[kept].astype(kind).tobytes())
        self.count += int(kept.sum())

    def _have_path(self, rows: Rows, start: str) -> Floats:
        paths = rows.path or [""] * len(rows.stamp)
        self.has_paths |= any(paths)
        start = "/" + start.lstrip("/")
        return each_distinct(lambda url: (_ORIGIN.sub("", url) or "/").startswith(start), paths)

    def log(self, known: Collection[str]) -> RequestLog:
        reader = self.reader
        held = {name: np.frombuffer(column, column.typecode) for name, column in self.columns.items()}
        self.columns.clear()
        if not self.count:
            raise Invalid(" ".join(["No request was found.", *self._warnings()]))
        if self.choices.path and not self.has_paths:
            raise Invalid("The option path was given, but the log has no paths.", field="path")
        request, node, offset, time = np.frombuffer(self.earlier).reshape(-1, 4).T
        if not held["retried"].any():
            held["node_time"] = held["response"]
        log = RequestLog(
            format=reader.format,
            stamp=held["stamp"],
            stamped_at=self.choices.stamped_at or reader.stamped_at,
            response=held["response"],
            node_time=held["node_time"],
            node=held["node"] if "node" in held else np.zeros(self.count, np.int32),
            names=self.nodes.names,
            failed=held["failed"].view(bool),
            retried=held["retried"].view(bool),
            earlier=EarlierTries(request.astype(np.int64), node.astype(np.int32), offset, time),
            service=held.get("service"),
            work=held.get("work"),
            includes_waiting=reader.includes_waiting,
            skipped_lines=reader.skipped,
            reported=held["reported"].view(bool) if "reported" in held else None,
            warnings=reader.warnings + self._warnings(),
        )
        kept: Flags | slice = slice(None)
        if self.pools.names:
            pools = self._joined_pools(log.node, held["pool"]) if reader.joins_pools else held["pool"]
            kept = in_pool = pools == self._pool(log, pools, known)
            log = log.only(in_pool)
        elif self.choices.pool:
            raise Invalid("The option pool was given, but the log names no pools.", field="pool")
        if "transfer" in held:
            is_large = held["is_large"][kept].view(bool) if "is_large" in held else np.zeros_like(log.failed)
            log = with_transfers(log, held["transfer"][kept], is_large, self.choices.duration_column)
        if held.keys() >= set(TOKENS):
            log = replace(log, tokens=_mean_tokens(*(held[name][kept][~log.failed] for name in TOKENS)))
        return join_tries(log, held["id"][kept]) if "id" in held else log

    def _joined_pools(self, nodes: Codes, pools: Codes) -> Codes:
        """Routes that share a node all get one route's code: the option pool's, if it is among them."""
        count, linked = len(self.pools.names), (nodes >= 0) & (pools >= 0)
        ends = np.divmod(np.unique(nodes[linked].astype(np.int64) * count + pools[linked]), count)
        links = scipy.sparse.coo_array(
            (np.ones(len(ends[0])), (count + ends[0], ends[1])), shape=(count + len(self.nodes.names),) * 2
        )
        parts = scipy.sparse.csgraph.connected_components(links, directed=False)[1][:count].tolist()
        uses = np.bincount(pools + 1, minlength=count + 1)[1:]
        order = sorted(range(count), key=lambda at: (self.pools.names[at] == self.choices.pool, uses[at]))
        leaders = {parts[at]: at for at in order}
        return np.array([*(leaders[part] for part in parts), NO_NODE], np.int32)[pools]

    def _pool(self, log: RequestLog, pools: Codes, known: Collection[str]) -> int:
        """The pool that was asked for; else that of the known nodes or name; else the busiest."""
        names, wanted = self.pools.names, self.choices.pool
        if wanted:
            if wanted not in names:
                advice = suggestion(wanted, names) or f" It has the {listed('pool', names)}."
                raise Invalid(f"The log has no pool {quoted(wanted)}.{advice}", field="pool")
            return names.index(wanted)
        is_known = np.array(
            [name in known or name.rpartition(":")[0] in known for name in log.names] + [False]
        )
        counts, familiar = (
            np.bincount(each + 1, minlength=len(names) + 1)[1:] for each in (pools, pools[is_known[log.node]])
        )
        best = max(
            range(len(names)), key=lambda at: (familiar[at] > 0, names[at] in known, familiar[at], counts[at])
        )
        if others := [name for at, name in enumerate(names) if counts[at] and at != best]:
            log.warnings.append(
                f"Only the pool {quoted(names[best])} was read, with {counts[best]:,} of {self.count:,} "
                f"requests. The option pool chooses another: the log also has the {listed('pool', others)}."
            )
        return best

    def _warnings(self) -> list[str]:
        reader = self.reader
        first = f", the first being line {reader.first_skipped:,}" if reader.first_skipped else ""
        counted = {
            f"Lines skipped as unreadable{first} (if they are requests, the arrival rate is too "
            f"low)": reader.skipped,
            "Requests left out because they went to no node, such as files and cached answers": self.unsent,
            "Rows left out as no requests to a node, such as messages or cache hits": reader.other_rows,
            "WebSocket connections left out": self.upgraded,
            "Requests left out by since and until": self.outside,
        }
        warnings = [f"{what}: {count:,}." for what, count in counted.items() if count]
        if self.client_time > 1.1 * self.node_time > 0:
            warnings.append(
                f"Whole requests took {self.client_time / self.node_time - 1:.0%} longer than their time at "
                "the nodes, as with slow clients. All figures here are of the time at the nodes."
            )
        return warnings


def _mean_tokens(inputs: Floats, outputs: Floats) -> tuple[float, float] | None:
    known = np.isfinite(inputs) & np.isfinite(outputs)
    if not (inputs[known] + outputs[known]).any():
        return None
    return float(inputs[known].mean(dtype=float)), float(outputs[known].mean(dtype=float))


def _drop(kept: Flags, unwanted: Flags) -> int:
    """Clears `kept` where `unwanted`, and counts the change."""
    count = int((kept & unwanted).sum())
    kept &= ~unwanted
    return count
