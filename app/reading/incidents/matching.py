"""Giving a system's nodes the figures estimated from an incident log."""

import unicodedata
from collections import defaultdict

from app.reading.incidents.estimation import Estimate
from app.reading.incidents.figures import NodeEstimate
from app.reading.text import listed, quoted
from app.reading.units import convert
from solver.errors import Invalid
from solver.system import MAX_CV
from solver.system.checks import MAX_REPAIR_PHASES

# A judgement: one more than the fewest outages for which repair_cv has an interval.
OUTAGES_FOR_VARIABILITY = 5
LOWEST_CV = MAX_REPAIR_PHASES**-0.5


class LoggedOutages:
    """Matches by name, else by name in any case, else by address. A log with no node column fits all."""

    def __init__(self, estimate: Estimate, time_unit: str) -> None:
        self.estimate = estimate
        self.time_unit = time_unit
        self.by_name: dict[str, list[NodeEstimate]] = defaultdict(list)
        self.by_host: dict[str, list[NodeEstimate]] = defaultdict(list)
        for entry in estimate.nodes:
            self.by_name[_key(entry.name)].append(entry)
            host, _, port = entry.name.rpartition(":")
            if port.isdigit():
                self.by_host[_key(host)].append(entry)
        self.matched: set[str] = set()
        self.remarks: dict[str, list[str]] = defaultdict(list)

    def fields(self, name: str, address: str | None) -> dict[str, float]:
        """The fields of `Node` that the log settles; none if it has no outage of this node."""
        entry = self._entry(name, address)
        if entry:
            self.matched.add(entry.name)
        if self.estimate.pooled_for_all:
            if entry is None:
                remark = (
                    "Not in the incident log but given the pooled figures, which node_count should allow for"
                )
                self.remarks[remark].append(name)
            entry = self.estimate.pooled
        if entry is None or entry.mttf is None or entry.mttr is None:
            remark = (
                "No outage in the incident log, so as the system file says (never failing, if it is silent)"
            )
            self.remarks[remark].append(name)
            return {}
        if entry.mttf == 0:
            raise Invalid(
                f"The incident log has {quoted(entry.name)} down for the whole window, so it gives no mttf. "
                "Widen the window with since and until.",
                field="incidents",
            )
        fields = {
            "failure_rate": 1 / convert(entry.mttf, self.estimate.time_unit, self.time_unit),
            "repair_rate": 1 / convert(entry.mttr, self.estimate.time_unit, self.time_unit),
        }
        if entry.repair_cv is None or entry.outages < OUTAGES_FOR_VARIABILITY:
            remark = f"Fewer than {OUTAGES_FOR_VARIABILITY} outages, so repair_cv is the system file's, or 1"
            self.remarks[remark].append(name)
            return fields
        fields["repair_cv"] = min(max(entry.repair_cv, LOWEST_CV), MAX_CV)
        if fields["repair_cv"] != entry.repair_cv:
            remark = f"The logged repair_cv was changed to {fields['repair_cv']:g}, the analysis's limit"
            self.remarks[remark].append(name)
        return fields

    def conclude(self) -> list[str]:
        """The warnings, once every node has been asked about. Refuses a log that fitted none."""
        unmatched = [entry.name for entry in self.estimate.nodes if entry.name not in self.matched]
        if not self.matched and not self.estimate.pooled_for_all:
            raise Invalid(
                f"The incident log names none of the system's nodes; it has {listed('node', unmatched)}.",
                field="incidents",
            )
        warnings = [f"Incident log: {warning}" for warning in self.estimate.warnings]
        if self.estimate.node_column is None or self.estimate.pooled_for_all:
            warnings.append(
                "Every node was given the incident log's one set of figures, failing independently."
            )
        if unmatched:
            warnings.append(f"In the incident log but not in the system: {listed('node', unmatched)}.")
        return warnings + [f"{remark}: {listed('node', names)}." for remark, names in self.remarks.items()]

    def _entry(self, name: str, address: str | None) -> NodeEstimate | None:
        if self.estimate.node_column is None:
            return self.estimate.nodes[0]
        words = list(filter(None, (name, address, (address or "").rpartition(":")[0])))
        for word in words:
            if alike := self.by_name.get(_key(word)):
                return next((entry for entry in alike if entry.name == word), alike[0])
        # A monitor names its own agent's port, as in web-1:9100.
        for word in words:
            if len(alike := self.by_host.get(_key(word), [])) == 1:
                self.remarks["Matched to the incident log by host, whatever the port"].append(name)
                return alike[0]
        return None


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
