"""What a request log adds to a system file."""

import math
import re
from dataclasses import dataclass, field
from typing import get_args

from app.reading.merging.draft import Draft, Entry, in_counting_order, name_of, stated_parallelism, words_of
from app.reading.merging.kinds import name_kinds
from app.reading.merging.matching import Words, match_nodes
from app.reading.merging.speeds import HOW_TO_MATCH, SOURCE, add_fit, add_pooled, add_shape, add_unmeasured
from app.reading.requests.caveats import node_caveats, traffic_caveats
from app.reading.requests.measuring import Measurement
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.kinds import FEWEST_TO_COMPARE
from app.reading.text import listed, quoted
from solver.errors import Invalid
from solver.model.dispatch import rule_named
from solver.progress import OnProgress, Progress, ignore_progress
from solver.system import MAX_SERVERS, Dispatch, Node

_ADDRESS = re.compile(r"\S+:\d+|unix:\S+|https?://\S+")


@dataclass
class LogMerger:
    """Call `match`, then `add_service`, `add_weights` and `add_traffic`."""

    measured: Measurement
    node_names: str | None = None
    servers: int | None = None
    """Of every logged node, where the user knows."""
    dispatch: Dispatch | None = None
    progress: OnProgress = ignore_progress
    codes: dict[str, int] = field(default_factory=dict)
    """The log's node for each of the system's that it has, by name."""
    fits: dict[int, NodeFit] = field(default_factory=dict)
    kinds: list[list[int]] = field(default_factory=list)
    """The log's nodes, grouped where it cannot tell them apart."""

    @property
    def words(self) -> list[Words]:
        """What each of the log's nodes is called. Raises `Invalid` if `node_names` is not a list of pairs."""
        aliases = {}
        for pair in filter(str.strip, (self.node_names or "").split(",")):
            logged, _, name = map(str.strip, pair.rpartition("="))
            if not name or logged not in self.measured.names.values():
                raise Invalid(
                    f"node_names must be pairs such as LOGGED=NAME, not {quoted(pair)}. The log has the "
                    f"{listed('node', list(self.measured.names.values()))}.",
                    field="node_names",
                )
            aliases[logged] = name
        return [[aliases.get(name, name)] for name in self.measured.names.values()]

    def match(self, draft: Draft) -> None:
        """Pairs the nodes. Unless the main file lists its own, those that only the log has are added."""
        logged, words = self.measured.names, self.words
        if draft.nodes and not self.measured.log.names:
            return
        matches = match_nodes([words_of(node) for node in draft.nodes], words)
        codes = list(logged)
        self.codes = {name_of(draft.nodes[at]): codes[other] for at, other in matches.pairs.items()}
        if matches.guesses:
            pairs = "; ".join(matches.guesses[:8])
            draft.warnings.append(f"Matched by port alone, which is a guess: {pairs}. {HOW_TO_MATCH}")
        self._retire(draft)
        known = {*self.codes.values(), *self.measured.retired}
        spare = {code: its[0] for code, its in zip(codes, words, strict=True) if code not in known}
        if not spare:
            return
        unknown = listed("node", [logged[code] for code in spare])
        if draft.has_own_nodes:
            draft.warnings.append(
                f"In the request log but not in the system: {unknown}. Their requests count in the arrival "
                f"rate. {HOW_TO_MATCH}"
            )
            return
        if replaced := [name_of(node) for node in draft.nodes if name_of(node) not in self.codes]:
            draft.warnings.append(
                f"The log's {unknown} could not be matched with the configuration's "
                f"{listed('node', replaced)}, and the log's were used instead. {HOW_TO_MATCH}"
            )
        elif draft.nodes:
            draft.warnings.append(f"Not in the configuration, but added from the request log: {unknown}.")
        nodes = [node for node in draft.nodes if name_of(node) in self.codes]
        for code, name in sorted(spare.items(), key=lambda pair: in_counting_order(pair[1])):
            if name in self.codes:
                raise Invalid(f"Two of the log's nodes would be called {quoted(name)}.", field="node_names")
            nodes.append(
                {"name": name} | ({"address": logged[code]} if _ADDRESS.fullmatch(logged[code]) else {})
            )
            self.codes[name] = code
        draft.pool["nodes"] = nodes
        draft.sources[SOURCE]["nodes"] = None

    def add_service(self, draft: Draft, configured: dict[str, Entry]) -> None:
        """Each node's servers, service time and shape, and the rule. `configured` is by node name."""
        self.dispatch = self.dispatch or (draft.dispatch if draft.dispatch in get_args(Dispatch) else None)
        rule = self.dispatch or self.measured.dispatch()
        self._add_kinds(draft, rule, configured)
        if not self.dispatch and len(self.codes) > 1:
            self._add_dispatch(draft, rule and self.measured.dispatch(self._servers))
        if self.dispatch and rule_named(self.dispatch, "nginx").holds_jobs:
            self._add_limits(draft, configured)
        if shape := self.measured.work_shape:
            if stated := [name_of(node) for node in draft.nodes if draft.has_shape(node)]:
                draft.warnings.append(
                    f"work_column was not used for {listed('node', stated)}, whose shape the file states."
                )
            add_shape(draft, draft.nodes, shape, "measured")
        if not self.measured.log.names and not self.codes:
            add_pooled(draft, self.measured, configured, self.servers)
        elif self.fits and not self.measured.log.names:
            draft.warnings.append(
                "The log has no node column, so the whole pool is one node. Name the column with "
                "node_column, or give the log as requests beside a system that has its nodes."
            )
        add_unmeasured(draft, self.measured, list(self.fits.values()))
        names = {
            self.codes[name_of(node)]: str(node.get("kind") or name_of(node))
            if not draft.has_own_nodes
            else name_of(node)
            for node in draft.nodes
            if name_of(node) in self.codes
        }
        draft.warnings += node_caveats(self.measured, self.fits, names)

    def add_weights(self, draft: Draft) -> None:
        """The present shares, if no node has a weight and the system has all of the log's nodes."""
        is_whole = len(self.codes) == len(self.measured.current) and self.measured.log.names
        if is_whole and all(node.get("weight") is None for node in draft.nodes):
            weights, basis = self.measured.weights(self.dispatch, self._servers, self.kinds)
            for node in draft.nodes:
                weight = weights.get(self.codes.get(name_of(node), -1), 0.0)
                draft.fill(node, "weight", float(f"{weight:.4g}"), basis, SOURCE)

    def add_traffic(self, draft: Draft, *, with_rate: bool) -> None:
        measured = self.measured
        if not draft.is_first_stage:
            draft.warnings.append("The request log is of a later stage, so its arrivals were not used.")
            return
        if with_rate and draft.pool.get("arrival_rate") is None:
            draft.fill(draft.document, "arrival_rate", f"{measured.rate:.6g}/s", "measured", SOURCE)
        if len(measured.profile.counts) > 1:
            periods = zip(measured.profile.durations.tolist(), measured.profile.factors.tolist(), strict=True)
            profile = [
                {"duration": f"{time:.6g}s", "factor": float(f"{factor:.4g}")} for time, factor in periods
            ]
            draft.fill(draft.document, "load_profile", profile, "measured", SOURCE)
        draft.warnings += traffic_caveats(measured)

    @property
    def _servers(self) -> dict[int, int]:
        return {code: fit.node.servers for code, fit in self.fits.items()}

    def _retire(self, draft: Draft) -> None:
        """Leaves out the replaced nodes, unless a file lists one, or a standby that took over from it."""
        paired = set(self.codes.values())
        self.measured.retire(
            old
            for old, new in self.measured.successors.items()
            if old not in paired or not (draft.has_own_nodes or new in paired)
        )
        gone = {name for name, code in self.codes.items() if code in self.measured.retired}
        if gone:
            self.codes = {name: code for name, code in self.codes.items() if name not in gone}
            draft.pool["nodes"] = [node for node in draft.nodes if name_of(node) not in gone]

    def _add_kinds(self, draft: Draft, rule: Dispatch | None, configured: dict[str, Entry]) -> None:
        """Nodes are pooled only where the files say the same of their servers."""
        entries = {self.codes[name_of(node)]: node for node in draft.nodes if name_of(node) in self.codes}
        for node in entries.values() if self.servers else ():
            draft.fill(node, "servers", self.servers, "given", "the option servers")
        told: dict[int, tuple[Node | None, int | None]] = {
            code: (stated_parallelism(node), configured.get(name_of(node), {}).get("servers"))
            for code, node in entries.items()
        }
        # A replaced node is still evidence of its kind.
        told |= {old: told[new] for old, new in self.measured.retired.items() if new in told}
        groups: dict[tuple[Node | None, int | None], list[int]] = {}
        for code, its in told.items():
            groups.setdefault(its, []).append(code)
        found = (
            kind for codes in groups.values() for kind in self._with_newcomers(self.measured.kinds(codes))
        )
        self.kinds = [kind for kind in found if entries.keys() & kind]
        for done, kind in enumerate(self.kinds):
            self.progress(Progress("Fitting nodes", done, len(self.kinds)))
            stated, limit = told[kind[0]]
            if not (fit := self.measured.fit(kind, rule, stated, len(self.kinds))):
                continue
            if limit and fit.servers_basis == "guess":
                fit = fit.limited_to(limit)
            for code in entries.keys() & kind:
                self.fits[code] = fit
            add_fit(
                draft,
                [node for code, node in entries.items() if code in kind],
                fit,
                with_shape=self.measured.log.work is None,
            )
        if not draft.has_own_nodes:
            name_kinds(
                draft, [[node for code, node in entries.items() if code in kind] for kind in self.kinds]
            )

    def _with_newcomers(self, kinds: list[list[int]]) -> list[list[int]]:
        """A node that replaced another too late to be measured is taken to be of its kind."""
        kind_of = {code: kind for kind in kinds for code in kind}
        for old, new in self.measured.retired.items():
            if (
                old in kind_of
                and kind_of.get(new) == [new]
                and self.measured.requests[new] < FEWEST_TO_COMPARE
            ):
                kind_of[new].clear()
                kind_of[old].append(new)
        return [kind for kind in kinds if kind]

    def _add_limits(self, draft: Draft, configured: dict[str, Entry]) -> None:
        """A rule that holds jobs at the balancer needs a limit for every node."""
        for node in draft.nodes:
            fit = self.fits.get(self.codes.get(name_of(node), -1))
            if fit and not configured.get(name_of(node), {}).get("servers"):
                draft.fill(node, "servers", min(math.ceil(2 * fit.parallelism), MAX_SERVERS), "guess", SOURCE)

    def _add_dispatch(self, draft: Draft, rule: Dispatch | None) -> None:
        self.dispatch = rule
        draft.fill(draft.pool, "dispatch", rule or "random", "inferred" if rule else "guess", SOURCE)
        if rule and (balancer := self.measured.variant_of(rule)):
            draft.fill(draft.pool, "balancer", balancer, "measured", SOURCE)
        if rule is None:
            draft.warnings.append("The log cannot show the balancer's rule, so dispatch is a guess: random.")
        elif not rule_named(rule, "nginx").follows_weights:
            draft.warnings.append(
                f"The balancer seems to watch the load. The rule {rule}, and any weights for it, were "
                f"inferred from its picks, so predictions are rough. Give its configuration to be sure."
            )
