"""One live pool, steered: read it, decide, and set its weights. The caller supplies the time."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from app.balancers.live import LivePool, PoolReading
from app.reading.text import listed, quoted
from app.steering.answer import SteeringDecision, finite, plain, steered_nodes
from app.steering.custody import Custody
from app.steering.decision import Decision, Memory, decide
from app.steering.estimation import Estimate, Estimator
from app.steering.failures import have_begun_to_fail
from app.steering.known_nodes import KnownNodes
from app.steering.observation import Observation, Observer
from app.steering.policy import Policy
from solver.errors import ApportionError, Invalid
from solver.model.dispatch import TwoChoices, rule_named, rule_of

# The shortest and longest pause, in seconds, after someone else changes a weight. A repeat doubles it.
_PAUSES = (60.0, 3_600.0)
# The first early decision may only close a window that still holds the node's earlier successes.
_ALARMS_IN_A_ROW, _INTERVALS_BETWEEN_ALARMS = 3, 5


class Controller:
    """Without `applies` it is a dry run, which never writes.

    Raises:
        ApportionError: The pool cannot be read at the start, or cannot be steered.
    """

    def __init__(
        self, pool: LivePool, known: KnownNodes, custody: Custody, policy: Policy, *, applies: bool
    ) -> None:
        self._pool, self._known, self._custody, self._policy = pool, known, custody, policy
        self._applies = applies
        self._observer, self._estimator, self._memory = Observer(), Estimator(known), Memory()
        self._warnings: list[str] = []
        self._dispute, self._pause, self._paused_until = "", 0.0, -math.inf
        self._is_hindered = False
        self._alarms: list[float] = []
        first = pool.read()
        custody.reconcile(first)
        if known.nodes and (missing := [node.name for node in first.nodes if not known.match(node)]):
            self._warnings.append(
                "The system file has no node of the same name or address, so these will be learnt: "
                f"{listed('node', missing)}."
            )

    def sample(self, now: float) -> bool:
        """Read the pool. Returns whether a decision cannot wait for the end of the interval."""
        try:
            reading = self._pool.read()
        except ApportionError as failure:
            self._observer.lose_sight(failure.detail)
            return False
        self._observer.add(self._as_described(reading), now)
        if reading.needs_write and self._applies:
            return True
        if not self._applies or self._is_hindered or now < self._paused_until or reading.trouble:
            return False
        # Under least connections, a node that fails at once takes most jobs for as long as it has any weight.
        health, lowest = self._memory.health, self._pool.weight_range[0]
        doubtful = frozenset(name for name, node in health.items() if not node.is_in_service)
        weighted = doubtful & {node.name for node in reading.nodes if node.weight > lowest}
        is_starved = not any(node.weight and node.state == "up" for node in reading.nodes)
        return (
            (bool(doubtful) and is_starved)
            or self._observer.has_errors(weighted)
            or self._is_alarmed(reading, now)
        )

    @property
    def has_doubts(self) -> bool:
        """Whether a node is failing or on trial, so that new weights should be watched closely."""
        return not all(node.is_in_service for node in self._memory.health.values())

    def step(self, now: float) -> SteeringDecision:
        """Decide on the readings since the last step, and act."""
        observation, estimate, is_applied = self._observer.close_window(), None, False
        pool, self._is_hindered = observation.pool, False
        try:
            if pool is not None:
                self._note_dispute(self._custody.reconcile(pool), now)
            found = self._custody.found
            if pool is not None and observation.window is not None:
                estimate = self._estimator.update(pool, observation.window, found)
            self._memory, decision = decide(self._memory, observation, estimate, found, self._policy, now)
            if decision.action == "set" and now < self._paused_until:
                decision = Decision("hold", self._dispute)
            elif decision.action == "restore":
                decision = self._restoration(pool, decision.reason)
            if self._applies and pool is not None and (decision.weights or pool.needs_write):
                is_applied = self._apply(decision, pool)
        except ApportionError as failure:
            decision = Decision("hold", f"The weights could not be set. {failure.detail}")
            self._warnings.append(decision.reason)
            self._is_hindered = True
        return self._report(decision, is_applied, observation, estimate)

    def stop(self) -> SteeringDecision | None:
        """Put back the weights that were found, if any were changed.

        Raises:
            Invalid: They could not be put back. They stay on record for the next run.
        """
        if not self._custody.has_steered:
            return None
        try:
            pool = self._pool.read()
            self._custody.reconcile(pool)
            decision = self._restoration(pool, "Steering has stopped.")
            if decision.weights or pool.needs_write:
                self._pool.write(decision.weights)
                self._warn_of_leftovers()
        except ApportionError as failure:
            raise Invalid(
                f"The weights that were found could not be put back. {failure.detail} They stay on record "
                "for the next run."
            ) from None
        self._custody.release()
        self._memory = Memory()
        return self._report(decision, bool(decision.weights), Observation(pool), None)

    def _is_alarmed(self, reading: PoolReading, now: float) -> bool:
        """Whether a node in service has just begun to fail. Alarms are rationed, as some come to nothing."""
        suspects = [
            self._memory.health.get(reading.nodes[place].name)
            for counts in self._observer.latest_counts()
            for place in np.flatnonzero(have_begun_to_fail(*counts))
        ]
        if not any(node and node.is_in_service for node in suspects):
            return False
        self._alarms = [
            each for each in self._alarms if each > now - _INTERVALS_BETWEEN_ALARMS * self._policy.interval
        ]
        if len(self._alarms) >= _ALARMS_IN_A_ROW:
            return False
        self._alarms.append(now)
        return True

    def _warn_of_leftovers(self) -> None:
        """An endpoint that is drained in a file is never edited."""
        for name, weight in self._custody.to_restore(self._pool.read()).items():
            self._warnings.append(
                f"{quoted(name)} keeps steering's weight. Set it to {weight:g} before it serves again."
            )

    def _as_described(self, reading: PoolReading) -> PoolReading:
        """HAProxy does not say how many draws `random` makes. One is the cautious guess; a file may know."""
        stage = self._known.stage
        if stage is None or stage.balancer != reading.balancer:
            return reading
        draws_once = rule_named(reading.dispatch, reading.balancer).is_memoryless
        if draws_once and isinstance(rule_of(stage), TwoChoices):
            return replace(reading, dispatch=stage.dispatch)
        return reading

    def _note_dispute(self, names: list[str], now: float) -> None:
        if not names:
            return
        shortest, longest = _PAUSES
        self._pause = min(2 * self._pause, longest) if now < self._paused_until + longest else shortest
        self._paused_until = now + self._pause
        self._dispute = (
            f"Someone else, perhaps another controller, changed the weight of {listed('node', names)}. "
            f"Steering pauses for {self._pause:.0f} s."
        )
        self._warnings.append(self._dispute)

    def _restoration(self, pool: PoolReading | None, reason: str) -> Decision:
        weights = self._custody.to_restore(pool) if pool else {}
        if not weights:
            return Decision("hold", reason)
        return Decision("restore", f"{reason} The weights that were found are put back.", weights)

    def _apply(self, decision: Decision, pool: PoolReading) -> bool:
        def arrangement(reading: PoolReading) -> list[tuple[str, float, str]]:
            return [(node.name, node.weight, node.state) for node in reading.nodes]

        # An operator may have drained a node while the pool was being solved.
        if self._pool.is_sampled and arrangement(self._pool.read()) != arrangement(pool):
            raise Invalid("The pool changed while they were being chosen.")
        before = pool.weights
        changes = {name: weight for name, weight in decision.weights.items() if weight != before[name]}
        self._custody.will_set(decision.weights, pool)
        self._pool.write(changes)
        return bool(changes)

    def _report(
        self, decision: Decision, is_applied: bool, observation: Observation, estimate: Estimate | None
    ) -> SteeringDecision:
        memory, before = self._memory, observation.pool.weights if observation.pool else {}
        intended: Mapping[str, float] = decision.weights
        plan = memory.plan if estimate is not None else None
        warnings, self._warnings = tuple(self._warnings), []
        mean = finite(plan.current_mean if memory.target is None else plan.mean) if plan else None
        return SteeringDecision(
            self._pool.title,
            decision.action,
            is_applied,
            decision.reason,
            {name: plain(intended.get(name, weight)) for name, weight in before.items()},
            tuple(steered_nodes(observation, estimate, memory, self._custody.found)),
            arrival_rate=estimate.traffic if estimate else None,
            mean_response_time=mean,
            gain=float(plan.gain) if plan and decision.action == "set" else None,
            warnings=warnings,
        )
