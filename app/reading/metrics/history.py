"""One pool's metrics over a period, as arrays of nodes by steps. Times are seconds; NaN is no data."""

import math
import re
import time
from dataclasses import dataclass, replace

import numpy as np

from app.reading.date_columns import Dates
from app.reading.metrics.client import Prometheus, Series
from app.reading.metrics.sources import Matcher, Metric, Selection, window
from app.reading.text import quoted
from app.reading.units import is_plain_number, read_time
from solver.arrays import Floats
from solver.errors import Invalid, TooLarge
from solver.system import MAX_NODES

_DEFAULT_SPAN, _LONGEST_SPAN = 86_400.0, 400 * 86_400.0
# A step holds several scrapes, and the steps of all the nodes together fit in memory.
_SHORTEST_STEP, _SCRAPES_A_STEP, _MOST_STEPS, _MOST_CELLS = 60.0, 4, 20_000, 1_000_000
_PROBE, _MOST_PROBES = 600.0, 300
_HISTOGRAMS = 48


@dataclass(frozen=True)
class Histograms:
    edges: Floats
    """The buckets' finite upper bounds."""
    counts: Floats
    """Nodes by periods by buckets, the infinite one included: the successes up to that bound."""
    period: float


@dataclass(frozen=True)
class Outages:
    """By node."""

    counts: Floats
    downtime: Floats
    uptime: Floats


@dataclass(frozen=True, kw_only=True)
class History:
    names: list[str]
    start: float
    step: float
    scrape_interval: float
    requests: Floats
    """A second, failed ones included."""
    errors: Floats
    timed: Floats
    """The requests a second that `in_flight` is of."""
    in_flight: Floats
    health: Floats
    """0 if the node was down at some time in the step."""
    waiting: Floats
    most_running: Floats
    histograms: Histograms | None
    outages: Outages | None

    @property
    def span(self) -> float:
        return self.step * self.requests.shape[1]


def read_period(since: str | None, until: str | None) -> tuple[float, float]:
    """In Unix time. By default it is the day before `until`, which is by default now."""
    now = time.time()
    end = now if until is None else _moment("until", until, now)
    start = end - _DEFAULT_SPAN if since is None else _moment("since", since, now)
    if not 0 < end - start <= _LONGEST_SPAN:
        raise Invalid("since must be before until, by no more than 400 days.", field="since")
    return start, end


def _moment(option: str, text: str, now: float) -> float:
    try:
        if is_plain_number(text):
            return float(text)
        if re.fullmatch(r"-?[\d.]+ ?[A-Za-z]+", text):
            return now - read_time(text.lstrip("-"))
        return Dates().moment(text)
    except (Invalid, ValueError):
        raise Invalid(
            f"The option {option} must be a time such as 2025-03-31 14:05 (UTC), Unix seconds, or a time ago "
            f"such as 7d, not {quoted(text)}.",
            field=option,
        ) from None


def read_history(prometheus: Prometheus, selection: Selection, start: float, end: float) -> History:
    """Raises `Invalid` if the period holds too little to fit, and `Unreadable` as `Prometheus` does."""
    return _Reader(prometheus, selection, start, end).history()


class _Reader:
    def __init__(self, prometheus: Prometheus, selection: Selection, start: float, end: float) -> None:
        self.prometheus, self.selection, self.source = prometheus, selection, selection.source
        self.label, requests = selection.node_label, selection.selector(selection.source.requests)
        found = prometheus.query(
            f"count by ({self.label}) (count_over_time({requests}{window(end - start)}))", end
        )
        self.names = sorted(each.labels[self.label] for each in found if self.label in each.labels)
        if len(self.names) > MAX_NODES:
            raise TooLarge(
                f"The label {self.label} has {len(self.names):,} values; the limit is {MAX_NODES:,} nodes. "
                "See match and node_label."
            )
        self.rows = {name: row for row, name in enumerate(self.names)}
        # Probes find the scrape interval, and the part of the period that has data.
        probe = max(min(_PROBE, end - start), (end - start) / _MOST_PROBES)
        count = math.ceil((end - start) / probe)
        expression = f"max(count_over_time({requests}{window(probe)}))"
        probes = prometheus.query_range(expression, end - (count - 1) * probe, probe, count)
        scrapes = np.nan_to_num(probes[0].values) if probes else np.zeros(count)
        if scrapes.max() < 2:
            raise Invalid("That period holds too few scrapes to give any rate. See since and until.")
        first, last = np.flatnonzero(scrapes)[[0, -1]]
        self.start, self.end = max(start, end - (count - first) * probe), end - (count - 1 - last) * probe
        self.scrape = probe / float(scrapes.max() - 1)
        most = min(_MOST_STEPS, _MOST_CELLS // max(len(self.names), 1))
        step = max(_SHORTEST_STEP, _SCRAPES_A_STEP * self.scrape, (self.end - self.start) / most)
        self.count = max(int((self.end - self.start) / step + 1e-6), 1)
        self.step = math.floor(1000 * (self.end - self.start) / self.count) / 1000
        # A rate is taken between the first and the last scrape in its window.
        self.window = self.step + self.scrape

    def history(self) -> History:
        source, selection = self.source, self.selection
        requests = self._steps(selection.rate(source.requests, self.window))
        waiting = self._mean(source.waiting)
        if source.latency:
            timed = self._steps(selection.rate(source.latency, self.window, "_count"))
            in_flight = (
                self._steps(selection.rate(source.latency, self.window, "_sum")) * source.seconds_per_unit
            )
        if not (source.latency and np.nansum(in_flight)):
            timed, in_flight = requests, self._mean(source.running) + np.nan_to_num(waiting)
        if not np.nansum(requests):
            raise Invalid(
                f"{source.requests.name} does not rise in that period, so there is no traffic to fit."
            )
        if not np.nansum(in_flight):
            wanted = [f"{source.latency.name}_sum"] if source.latency else []
            wanted += [source.running.name] if source.running else []
            raise Invalid(
                f"Nothing shows how long requests take: {' and '.join(wanted)} must be missing or 0."
            )
        return History(
            names=self.names,
            start=self.start,
            step=self.step,
            scrape_interval=self.scrape,
            requests=requests,
            errors=np.nan_to_num(self._steps(selection.rate(source.errors, self.window))),
            timed=timed,
            in_flight=in_flight,
            health=self._steps(self._health("min", "min_over_time", self.window)),
            waiting=waiting,
            most_running=self._most(source.running) if np.nansum(waiting) else waiting * math.nan,
            histograms=self._histograms(source.latency) if source.latency else None,
            outages=self._outages(),
        )

    def _by_node(self, found: list[Series], count: int) -> Floats:
        values = np.full((len(self.names), count), math.nan)
        for series in found:
            if (row := self.rows.get(series.labels.get(self.label, ""))) is not None:
                values[row] = np.where(series.values >= 0, series.values, math.nan)
        return values

    def _steps(self, expression: str | None) -> Floats:
        found = (
            self.prometheus.query_range(expression, self.start + self.step, self.step, self.count)
            if expression
            else []
        )
        return self._by_node(found, self.count)

    def _mean(self, gauge: Metric | None) -> Floats:
        return self._steps(self.selection.mean(gauge, self.window) if gauge else None)

    def _most(self, gauge: Metric | None) -> Floats:
        return self._steps(self.selection.most(gauge, self.window) if gauge else None)

    def _health(self, across: str, function: str, seconds: float) -> str:
        """`across` combines the series of one node, as from several balancers."""
        if self.source.healthy:
            selector = self.selection.selector(self.source.healthy)
        else:
            # `up` has only the labels of the scraped target, so the user's other matchers cannot apply.
            job = tuple(each for each in self.selection.matchers if each.label in ("job", "namespace"))
            nodes = Matcher(self.label, "=~", "|".join(map(re.escape, self.names)))
            selector = replace(self.selection, matchers=(*job, nodes)).selector(Metric("up"))
        return f"{across} by ({self.label}) ({function}({selector}{window(seconds)}))"

    def _outages(self) -> Outages | None:
        span = self.end - self.start
        falls, share, scrapes = (
            self._by_node(self.prometheus.query(self._health("avg", function, span), self.end), 1)[:, 0]
            for function in ("resets", "avg_over_time", "count_over_time")
        )
        if np.isnan(share).all():
            return None
        watched = np.minimum(np.nan_to_num(scrapes) * self.scrape, span)
        falls, share = np.nan_to_num(falls), np.nan_to_num(share)
        # A node that never went down was only starting while it was not up.
        return Outages(falls, np.where(falls > 0, (1 - share) * watched, 0), share * watched)

    def _histograms(self, latency: Metric) -> Histograms | None:
        count = min(_HISTOGRAMS, self.count)
        period = math.floor(1000 * (self.end - self.start) / count) / 1000
        expression = self.selection.rate(latency, period + self.scrape, "_bucket")
        buckets: dict[float, list[Series]] = {}
        for series in self.prometheus.query_range(expression, self.start + period, period, count):
            if re.fullmatch(r"\+?Inf|\d+(\.\d*)?([eE][+-]?\d+)?", bound := series.labels.get("le", "")):
                buckets.setdefault(float(bound), []).append(series)
        bounds = sorted(bound for bound in buckets if bound > 0)
        if len(bounds) < 2 or math.isfinite(bounds[-1]):
            return None
        rates = np.stack([self._by_node(buckets[bound], count) for bound in bounds], axis=-1)
        # A period in which some bucket is missing is left out whole.
        rates[np.isnan(rates).any(axis=-1)] = 0
        return Histograms(np.array(bounds[:-1]) * self.source.seconds_per_unit, rates * period, period)
