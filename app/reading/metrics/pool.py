"""A system file from one pool's history."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from app.reading.merging.draft import Draft, Entry, in_counting_order
from app.reading.merging.kinds import name_kinds
from app.reading.merging.speeds import add_fit
from app.reading.metrics.dispatch import infer_dispatch
from app.reading.metrics.fitting import Evidence, fit_kind
from app.reading.metrics.history import History
from app.reading.metrics.points import Points, Stretches, find_kinds
from app.reading.metrics.shapes import shape_of
from app.reading.metrics.sources import Source
from app.reading.metrics.traffic import read_traffic
from app.reading.requests.answer import Basis
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.shape import Shape
from app.reading.text import listed
from app.reading.units import format_time
from solver.arrays import Floats
from solver.errors import Invalid
from solver.model.dispatch import rule_named
from solver.system import MAX_SERVERS, Dispatch

_SOURCE = "the metrics"
# A node with no data in so many steps at the end has gone.
_LAST_STEPS = 3
# Requests wait in a step if this many do on average. It takes a few such steps to show the servers.
_WAITING, _FEWEST_STEPS = 0.2, 3
_FEW_OUTAGES, _HIDDEN_PEAK, _MANY_ERRORS = 5, 1.2, 0.01
# The times in all the nodes' shapes together.
_SHAPE_POINTS = 40_000
_EXPONENTIAL = Shape(1.0, None)

_RULE_INFERRED = (
    "The rule {} was inferred from how the nodes' counts vary. If the real rule keeps queues shorter, the "
    "capacity is overstated, and predictions for more traffic are too quick. Give dispatch to be sure."
)
_RULE_UNKNOWN = (
    "The period is too short to show the balancer's rule, so dispatch is a guess: random. Any other rule "
    "keeps queues shorter, so the capacity is then overstated, and predictions for more traffic are too "
    "quick. Give dispatch."
)


class Pool:
    """Nodes are known by their rows in the history. The user may know `servers` and `dispatch`.

    Raises:
        Invalid: No node that is still there has been measured.
    """

    def __init__(
        self, history: History, source: Source, servers: int | None, dispatch: Dispatch | None
    ) -> None:
        self.history, self.source, self.traffic = history, source, read_traffic(history)
        seen = np.isfinite(history.requests)
        last = int(np.flatnonzero(seen.any(axis=0))[-1]) + 1
        recent = (seen | np.isfinite(history.health))[:, max(last - _LAST_STEPS, 0) : last]
        rows = sorted(range(len(history.names)), key=lambda row: in_counting_order(history.names[row]))
        self.current = [row for row in rows if recent[row].any()]
        stretches = {row: Stretches.of(history, row) for row in rows}
        self.stretches = {row: each for row, each in stretches.items() if each.times.any()}
        self.kinds = [
            kind for kind in find_kinds(self.stretches, self.traffic.shares) if set(kind) & set(self.current)
        ]
        if not self.kinds:
            raise Invalid("No node that is there at the end of the period completed any request. See until.")
        self.evidence = [self._evidence(kind, servers) for kind in self.kinds]
        self.dispatch = dispatch or infer_dispatch(history, rows)
        self.dispatch_basis: Basis = "given" if dispatch else "inferred" if self.dispatch else "guess"
        self.fits: dict[int, NodeFit] = {}

    def draft(self, crowding_share: float = 1.0) -> Draft:
        """The system, with its warnings. `fitting` explains `crowding_share`."""
        draft, traffic = Draft({}, []), self.traffic
        nodes = {row: self._entry(row) for row in self.current}
        draft.pool["nodes"] = list(nodes.values())
        draft.fill(draft.document, "arrival_rate", f"{traffic.rate:.6g}/s", "measured", _SOURCE)
        if traffic.profile:
            periods = [
                {"duration": f"{time:.6g}s", "factor": float(f"{factor:.4g}")}
                for time, factor in traffic.profile
            ]
            draft.fill(draft.document, "load_profile", periods, "measured", _SOURCE)
        if len(nodes) > 1 or self.dispatch:
            draft.fill(draft.pool, "dispatch", self.dispatch or "random", self.dispatch_basis, _SOURCE)
        (weights, weight_basis), self.fits = self._weights(), {}
        for kind, evidence in zip(self.kinds, self.evidence, strict=True):
            rows, fit = [row for row in kind if row in nodes], fit_kind(evidence, crowding_share)
            self.fits |= dict.fromkeys(rows, fit)
            add_fit(
                draft,
                [nodes[row] for row in rows],
                fit,
                with_shape=evidence.shape is not _EXPONENTIAL,
                source=_SOURCE,
            )
            self._add_outages(draft, {row: nodes[row] for row in rows})
            weights[rows] = weights[rows].mean()
        if unmeasured := [nodes[row] for row in nodes if row not in self.fits]:
            slowest = min(self.fits.values(), key=lambda fit: fit.node.speed)
            guess = replace(
                slowest,
                servers_basis="guess",
                capacity_basis="guess",
                time_basis="guess",
                measured_up_to=None,
            )
            add_fit(draft, unmeasured, guess, with_shape=False, source=_SOURCE)
            names = listed("node", [node["name"] for node in unmeasured])
            draft.warnings.append(
                f"Nothing shows the speed of {names}. As a guess, the slowest node's is used."
            )
        for row, node in nodes.items():
            draft.fill(
                node,
                "weight",
                float(f"{weights[row] / weights[self.current].sum():.4g}"),
                weight_basis,
                _SOURCE,
            )
        name_kinds(draft, [[nodes[row] for row in nodes if row in kind] for kind in self.kinds])
        remarks: dict[str, dict[str, None]] = defaultdict(dict)
        for row, fit in self.fits.items():
            if fit.remark:
                remarks[fit.remark][nodes[row].get("kind") or nodes[row]["name"]] = None
        draft.warnings += [
            f"{listed('Node', list(its))}: {text[0].lower()}{text[1:]}." for text, its in remarks.items()
        ]
        draft.warnings += [*self._traffic_caveats(), *self._source_caveats(), *self._outage_caveats()]
        return draft

    def _weights(self) -> tuple[Floats, Basis]:
        """The shares; or, under a rule that keeps n / w level, about the mean n that each node held."""
        if not rule_named(self.dispatch or "random", "nginx").levels_queues:
            return self.traffic.shares.copy(), "measured"
        held = self.history.in_flight
        means = np.nansum(held, axis=1) / np.maximum(np.isfinite(held).sum(axis=1), 1)
        return (means + 0.5) * (self.traffic.shares > 0), "inferred"

    def _entry(self, row: int) -> Entry:
        name = self.history.names[row]
        return {"name": name} | ({"address": name} if self.source.names_addresses and ":" in name else {})

    def _evidence(self, kind: list[int], servers: int | None) -> Evidence:
        history, points = self.history, Points.of(Stretches.joined([self.stretches[row] for row in kind]))
        basis: Basis = "given"
        full = history.most_running[kind][history.waiting[kind] > _WAITING]
        if not servers and len(full := full[full >= 1]) >= _FEWEST_STEPS:
            servers, basis = min(round(float(np.quantile(full, 0.9))), MAX_SERVERS), "measured"
        shape = None
        if histograms := history.histograms:
            points_each = _SHAPE_POINTS // len(self.current)
            shape = shape_of(
                histograms.edges, _quietest(histograms.counts[kind]), points_each * (points_each >= 20)
            )
        return Evidence(points, shape or _EXPONENTIAL, servers, basis)

    def _add_outages(self, draft: Draft, nodes: dict[int, Entry]) -> None:
        """The nodes of a kind share their figures."""
        outages, rows = self.history.outages, list(nodes)
        if not (outages and (count := outages.counts[rows].sum()) and outages.downtime[rows].sum()):
            return
        for node in nodes.values():
            for field, times in (("mttf", outages.uptime), ("mttr", outages.downtime)):
                draft.fill(node, field, f"{times[rows].sum() / count:.4g}s", "measured", _SOURCE)

    def _traffic_caveats(self) -> list[str]:
        history, traffic = self.history, self.traffic
        gone = [name for row, name in enumerate(history.names) if row not in self.current]
        failed = history.errors.sum() / np.nansum(history.requests)
        seen = np.isfinite(history.requests).any(axis=0)
        missing = int(np.ptp(np.flatnonzero(seen)) + 1 - seen.sum())
        highest = max((factor for _, factor in traffic.profile), default=1.0)
        gap = format_time(missing * history.step, "s")
        found = {
            f"Gone by the end of the period, and so left out: {listed('node', gone) if gone else ''}.": gone,
            f"There is no data for {gap} of the period, which is left out.": missing,
            f"{failed:.1%} of the requests failed. They count as arrivals, but the system has no such "
            "errors.": failed > _MANY_ERRORS,
            f"load_profile is the mean day, from midnight UTC. Its peak is {highest:.2f} times the mean "
            f"rate, but the busiest half hour had {traffic.peak:.2f} times, so times at the real peak are "
            "longer.": traffic.is_daily and traffic.peak > _HIDDEN_PEAK * highest,
        }
        return [warning for warning, applies in found.items() if applies]

    def _source_caveats(self) -> list[str]:
        source, step = self.source, format_time(self.history.step, "s")
        found = [
            f"Metrics cannot show bursts shorter than {step}, so arrivals are taken as random. Real bursts "
            "would make the capacity look lower than it is. A request log shows more."
        ]
        if len(self.current) > 1 and self.dispatch_basis != "given":
            found.append(_RULE_INFERRED.format(self.dispatch) if self.dispatch else _RULE_UNKNOWN)
        if not self.history.histograms:
            found.append(
                f"These {source.title} metrics have no histogram of each node's response times, so service "
                "times are taken as exponential, and percentiles are a guess."
            )
        elif any(evidence.shape is _EXPONENTIAL for evidence in self.evidence):
            found.append(
                "The histogram's buckets are too wide to show the shape of some nodes' service times. They "
                "are taken as exponential, so percentiles are a guess."
            )
        return found + ([source.blind_spot] if source.blind_spot else [])

    def _outage_caveats(self) -> list[str]:
        outages = self.history.outages
        if outages is None:
            return ["Nothing in these metrics shows whether a node is up, so none fails. Add mttf and mttr."]
        if not (count := math.ceil(outages.counts[self.current].sum())):
            return [
                "No node went down in this period, so none fails. Add mttf and mttr, or look further back."
            ]
        signal = self.source.healthy.name if self.source.healthy else "up, which is 0 whenever a scrape fails"
        rough = ", which is too few for more than a rough figure" if count < _FEW_OUTAGES else ""
        return [
            f"mttf and mttr rest on {count:,} outage{'s' * (count > 1)}{rough}. They come from {signal}; "
            f"one shorter than {format_time(self.history.scrape_interval, 's')} may be missed. A kind that "
            "had none never fails in this system."
        ]


def _quietest(counts: Floats) -> Floats:
    """The buckets' totals over the quietest periods, when response times are nearest to service times."""
    periods = counts.reshape(-1, counts.shape[-1])
    periods = periods[np.argsort(periods[:, -1])]
    totals = np.cumsum(periods[:, -1])
    return np.asarray(periods[: int(np.searchsorted(totals, max(0.15 * totals[-1], 2_000))) + 1].sum(axis=0))
