"""Where jobs should go right now, given the best weights and the nodes that are down."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import TypeAdapter

from app.options.analysis import RoutingOptions
from app.reading import read_system
from app.reading.text import quoted
from optimise.weights import as_reported
from solver.errors import Invalid
from solver.model.routing import shares
from solver.report import Report
from solver.system import System

REPORT = TypeAdapter(Report)


class Outage:
    """Made before the search, so that a wrong name is refused at once."""

    def __init__(self, saved: bytes, options: RoutingOptions) -> None:
        system = read_system(saved).system
        self._system = system.with_strategy(options.strategy) if options.strategy else system
        self._up = np.ones(len(system.nodes), dtype=bool)
        self._up[_positions(system, options.down or ())] = False

    def with_shares_now(self, optimised: bytes) -> Report:
        """`optimised` is the answer of `optimise`, which does not depend on what is down."""
        report = REPORT.validate_json(optimised)
        shares_now: list[float] = []
        warnings = list(report.warnings)
        for stage in as_reported(self._system, report).stages:
            up = self._up[len(shares_now) :][: len(stage.nodes)]
            now = shares(stage, up[None, :])[0]
            shares_now += now.tolist()
            if not now.any():
                warnings.append(f"{stage.label} has no eligible node now, so its jobs are lost.")
            elif now[~up].any():
                warnings.append(
                    f"{stage.label} is sending jobs to nodes that are down, to wait for the repair."
                )
        nodes = [replace(node, share_now=share) for node, share in zip(report.nodes, shares_now, strict=True)]
        return replace(report, nodes=nodes, warnings=warnings)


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
