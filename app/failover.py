"""Where jobs should go right now, given the best weights and the nodes that are down."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.operations import Document
from app.options import RoutingOptions
from app.reading import read_system
from app.reading.text import quoted
from solver.errors import Invalid
from solver.routing import shares
from solver.system import Stage, System, TableRow


class Outage:
    """Made before the search, so that a wrong name is refused at once."""

    def __init__(self, saved: bytes, options: RoutingOptions) -> None:
        system = read_system(saved).system
        self._system = system.with_strategy(options.strategy) if options.strategy else system
        self._up = np.ones(len(system.nodes), dtype=bool)
        self._up[_positions(system, options.down or ())] = False

    def with_shares_now(self, report: Document) -> Document:
        system = self._system.with_weights([node["weight"] for node in report["nodes"]])
        start = 0
        for index, stage in enumerate(system.stages):
            part = slice(start, start := start + len(stage.nodes))
            up = self._up[part]
            now = shares(_with_table(stage, report, index), up[None, :])[0]
            for node, share in zip(report["nodes"][part], now, strict=True):
                node["share_now"] = float(share)
            if not now.any():
                report["warnings"].append(f"{stage.label} has no eligible node now, so its jobs are lost.")
            elif now[~up].any():
                report["warnings"].append(
                    f"{stage.label} is sending jobs to nodes that are down, where they wait for the repair."
                )
        return report


def _with_table(stage: Stage, report: Document, index: int) -> Stage:
    stages = report.get("stages")
    entries = report.get("routing_table") or (stages and stages[index].get("routing_table"))
    if not entries:
        return stage
    return replace(
        stage, routing_table=tuple(TableRow(tuple(row["down"]), row["weights"]) for row in entries)
    )


def _positions(system: System, down: Sequence[str]) -> list[int]:
    """Each of `down` is one name, commas and all, or else names with commas between. A name is NODE or
    STAGE.NODE."""
    known: dict[str, list[int]] = defaultdict(list)
    places = ((stage, node) for stage in system.stages for node in stage.nodes)
    for position, (stage, node) in enumerate(places):
        known[node.name].append(position)
        if stage.name is not None:
            known[f"{stage.name}.{node.name}"].append(position)
    positions = []
    for value in down:
        for written in [value] if value in known else value.split(","):
            name = written if written in known else written.strip()
            if name and name not in known:
                raise Invalid(
                    f"down names an unknown node {quoted(name)}. "
                    "A name that holds a comma needs a down= of its own.",
                    field="down",
                )
            if len(known.get(name, ())) > 1:
                raise Invalid(f"More than one node is called {quoted(name)}; write STAGE.NODE.", field="down")
            positions += known.get(name, [])
    return positions
