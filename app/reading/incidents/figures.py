"""MTTF, MTTR and the variability of repairs: for one node, and for all nodes taken as alike.

    MTTF = time up / outages,   MTTR = time down / outages

Nodes are pooled by adding their times and their outages. That they are alike is tested by Pearson's
chi-squared statistic, with each node's expected count in proportion to its time up.
"""

import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy

from app.reading.incidents import intervals
from app.reading.text import listed
from solver.arrays import Floats

# With fewer, the 95% interval of MTTF spans a factor of four or more.
FEW_OUTAGES = 10
# A judgement, from the coverage that benchmarks/incidents.py finds for lognormal repairs.
LONG_TAIL = 1.5
_UNLIKE_BY_CHANCE = 0.01


@dataclass(frozen=True, kw_only=True)
class NodeEstimate:
    """Intervals are 95%, as [low, high]. A figure that the log cannot give is null."""

    name: str
    outages: int
    mttf: float | None
    mttf_interval: list[float] | None
    mttr: float | None
    mttr_interval: list[float] | None
    repair_cv: float | None
    repair_cv_interval: list[float] | None
    availability: float
    watched: float | None = None
    """The time for which the node was watched, where that is less than the window."""


def node_estimate(name: str, lengths: Floats, time_up: float, watched: float | None = None) -> NodeEstimate:
    """The figures for outages of these lengths, in the unit that they are given in."""
    count = len(lengths)
    return NodeEstimate(
        name=name,
        outages=count,
        mttf=time_up / count if count else None,
        mttf_interval=intervals.mttf_interval(time_up, count) if count else None,
        mttr=float(lengths.mean()) if count else None,
        mttr_interval=intervals.mttr_interval(lengths) if count else None,
        repair_cv=intervals.variability(lengths),
        repair_cv_interval=intervals.variability_interval(lengths),
        availability=time_up / (time_up + float(lengths.sum())),
        watched=watched,
    )


def are_unlike(outages: list[int], times_up: list[float]) -> bool:
    """Whether the nodes' rates of failure differ by more than chance would explain."""
    counts, times = np.array(outages, float), np.array(times_up)
    counts, times = counts[times > 0], times[times > 0]
    if len(counts) < 2 or not counts.any():
        return False
    expected = counts.sum() * times / times.sum()
    statistic = np.sum((counts - expected) ** 2 / expected)
    return bool(scipy.special.chdtrc(len(counts) - 1, statistic) < _UNLIKE_BY_CHANCE)


def node_warnings(nodes: list[NodeEstimate]) -> list[str]:
    spellings = Counter(_spelling(node.name) for node in nodes)
    remarks = {
        "No outages in the window, so no figures": [node for node in nodes if not node.outages],
        f"Too few outages (under {FEW_OUTAGES}) for more than rough figures": [
            node for node in nodes if 0 < node.outages < FEW_OUTAGES
        ],
        "Down for the whole window, so the rows may not all be outages": [
            node for node in nodes if node.mttf == 0
        ],
        "Repairs have a long tail, so the true repair_cv may well lie above its interval": [
            node for node in nodes if (node.repair_cv or 0) > LONG_TAIL
        ],
        "Names that differ only in case, width or a full stop were kept apart": [
            node for node in nodes if spellings[_spelling(node.name)] > 1
        ],
    }
    return [
        f"{remark}: {listed('node', [node.name for node in met])}." for remark, met in remarks.items() if met
    ]


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")
