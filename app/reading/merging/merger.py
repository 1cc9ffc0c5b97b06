"""The order in which sources count: the main file, then what was measured, then the configuration.

Weights are the exception: the configuration's come before the log's shares, which only estimate them.
"""

from dataclasses import dataclass

import numpy as np

from app.reading.merging import from_config
from app.reading.merging.draft import Draft, Entry, Malformed, has_speed, words_of
from app.reading.merging.from_log import LogMerger
from app.reading.merging.speeds import add_placeholders
from app.reading.text import listed
from app.reading.units import convert
from solver.errors import Invalid
from solver.model.dispatch import rule_of
from solver.system import Stage, System
from solver.wording import rate_text

# The file's figure is kept, but one that is this far from the log's is pointed out.
_DISAGREES = 1.25


@dataclass
class Merger:
    """Serves as `read_system`'s `complete`."""

    config: Entry | None
    """As a part of a system file."""
    log: LogMerger | None
    has_arrival_rate: bool = False
    """Whether an option gives it."""
    allows_placeholders: bool = False
    """Whether a log with no response times may give nodes whose speeds the user must replace."""
    draft: Draft | None = None

    def __call__(self, document: Entry) -> Entry:
        """The main file, completed. Raises `Invalid` if no file gives the nodes' speeds."""
        others = [words_of(node) for node in self.config["nodes"]] if self.config else []
        try:
            draft = self.draft = Draft(document, others or (self.log.words if self.log else []))
        except Malformed:
            return document
        configured = from_config.add_config(draft, self.config) if self.config else {}
        if self.log:
            self.log.match(draft)
            if self.allows_placeholders and not self.log.measured.has_times:
                add_placeholders(draft, self.log.measured)
            self.log.add_service(draft, configured)
        if self.config:
            from_config.add_servers(draft, configured)
            from_config.add_weights(draft, configured)
        if not (self.log or draft.has_own_nodes or any(map(has_speed, draft.nodes))):
            raise Invalid(
                "A configuration does not say how fast its nodes are. Add a request log (--requests), or a "
                "system file that gives each node's service_time.",
                written=document,  # For the page, whose user can type the speeds in.
            )
        if self.log:
            self.log.add_weights(draft)
            self.log.add_traffic(draft, with_rate=not self.has_arrival_rate)
        return document

    def check(self, system: System) -> None:
        """Raises `Invalid` where the log's servers would multiply a rate that was the whole node's."""
        if not (self.draft and self.log):
            return
        for node in system.nodes:
            fit = self.log.fits.get(self.log.codes.get(node.name, -1))
            is_logs = any(
                (node.name, field) in self.draft.origins for field in ("servers", "cores", "slowdown")
            )
            if fit and is_logs and (parallelism := node.speed / node.service_rate) > 1:
                quicker = fit.service_time / convert(1 / node.service_rate, system.time_unit, "s")
                if quicker > parallelism**0.5:
                    raise Invalid(
                        f"Node {node.name!r}: the file's speed is {quicker:.2g} times that of each of the "
                        f"{parallelism:.4g} servers in the log, so it may be the whole node's. Give its "
                        "servers in the file, or leave the speed out to use the log's.",
                        field="servers",
                    )

    def warnings(self, system: System | None = None) -> list[str]:
        """What came from where and what to beware of, and where `system` contradicts the log."""
        if not self.draft:
            return []
        found = [*self.draft.summary(), *dict.fromkeys(self.draft.warnings)]
        if not (system and self.log):
            return found
        unit, fits, codes = system.time_unit, self.log.fits, self.log.codes
        logged_rate = convert(self.log.measured.rate, unit, "s")
        if self.draft.is_first_stage and _far_apart(float(system.outside_rates[0]), logged_rate):
            found.append(f"The arrival rate given was kept; the log's is {rate_text(logged_rate, unit)}.")
        stages = [stage for stage in system.stages if codes.keys() <= {node.name for node in stage.nodes}]
        if stages and self._contradicts_shares(stages[0], self.log):
            found.append(
                "The weights given were kept, but are far from the log's shares. If they were changed after "
                "the log was written, or a node was down, the figures at these weights are not the log's."
            )
        if differing := [
            node.name
            for node in (stages[0].nodes if stages else ())
            if (fit := fits.get(codes.get(node.name, -1)))
            and _far_apart(convert(1 / node.service_rate, unit, "s"), fit.service_time)
        ]:
            found.append(
                f"The file's speed was kept, but is far from the log's, for {listed('node', differing)}. It "
                f"must be that of one server; leave it out to use the log's."
            )
        return found

    def _contradicts_shares(self, stage: Stage, log: LogMerger) -> bool:
        """Only under the rules that give each node its weight's share."""
        if not rule_of(stage).follows_weights or len(log.codes) < len(log.measured.current):
            return False
        traffic = log.measured.traffic
        requests = {name: traffic[code] for name, code in log.codes.items()}
        counts = np.array([requests.get(node.name, 0) for node in stage.nodes])
        expected = stage.weights * counts.sum()
        # A tenth, and four standard deviations of a Poisson count.
        return bool((np.abs(counts - expected) > 0.1 * expected + 4 * np.sqrt(expected + 1)).any())


def _far_apart(one: float, other: float) -> bool:
    return max(one, other) > _DISAGREES * min(one, other)
