"""What to do now. `decide` is a pure function of the observations, its own memory and the time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from app.balancers.live import PoolReading
from app.reading.text import listed
from app.steering.estimation import Estimate
from app.steering.failures import Counts, Health, review
from app.steering.observation import Observation, Window
from app.steering.occasions import Basis, Occasion, occasion_for
from app.steering.planning import Plan, plan
from app.steering.policy import Policy
from app.steering.steps import LEAST_PART, distance, next_shares, shares_of, whole_weights
from solver.arrays import Floats, Indices
from solver.errors import ApportionError

# The least gain in the mean for which weights are changed, on each occasion for solving the pool.
_LEAST_GAINS: dict[Occasion, float] = {
    "new pool": 0.03,
    "drift": 0.03,
    "better known": 0.05,
    "all slowed": 0.3,
}
# For safety alone they are changed only if this much of the total would move.
_LEAST_MOVE = 0.04
# A new node gets this part of an equal share, and an unreliable one at most this.
_CAUTIOUS_PART = 0.5
_OUT_OF_SERVICE = ("failing", "on trial")
_ALL_SLOWED = "All the nodes have slowed together, so the cause is likely one that they share."
# While they have, the weights are checked this seldom for doing serious harm.
_DECISIONS_A_CHECK = 5


@dataclass(frozen=True)
class Memory:
    health: Mapping[str, Health] = field(default_factory=dict)
    basis: Basis | None = None
    plan: Plan | None = None
    target: Mapping[str, float] | None = None
    """The weights that steps are heading for, or have reached."""
    shares: tuple[float, ...] = ()
    """Those of the nodes in service from which the target was made."""
    purpose: str = ""
    blind_since: float | None = None
    is_overdue: bool = False
    """The user's weights should have been put back, but the balancer could not be reached."""
    slowed_since: float | None = None


@dataclass(frozen=True)
class Decision:
    action: Literal["hold", "set", "restore"]
    reason: str
    weights: Mapping[str, float] = field(default_factory=dict)
    """The next step, for `set`."""


def decide(
    memory: Memory,
    observation: Observation,
    estimate: Estimate | None,
    found: Mapping[str, float],
    policy: Policy,
    now: float,
) -> tuple[Memory, Decision]:
    """`found` has the user's own weight for each node; 0 if they have drained it."""
    pool, window = observation.pool, observation.window
    if pool is None or window is None or estimate is None:
        return _while_blind(memory, observation, policy, now)
    if memory.is_overdue:
        return Memory(), Decision("restore", "The balancer was out of reach for a long time.")
    places = np.flatnonzero(
        [node.state in ("up", "unreachable") and found[node.name] > 0 for node in pool.nodes]
    )
    names = [pool.nodes[place].name for place in places]
    health = review(memory.health, _counts(pool, window, places), now, policy.interval)
    memory = replace(memory, health=health, blind_since=None)
    if not names:
        return replace(memory, basis=None), Decision("hold", "No node is in service.")
    if all(node.mostly_fails or not node.is_in_service for node in health.values()):
        # Nodes that were set aside are no worse than the rest now, and one of them may have recovered.
        reason = "Every node is failing, so no weights would help."
        if all(node.is_in_service for node in health.values()):
            return memory, Decision("hold", reason)
        return Memory(), Decision("restore", reason)

    weights = np.array([pool.nodes[place].weight for place in places], dtype=float)
    memory, obstacle = _aim(memory, pool, _basis(pool, estimate, places, health), weights, policy, now)
    if obstacle or memory.target is None:
        return memory, Decision("hold", obstacle or "No change of weights is worth making.")
    target = np.array([memory.target[name] for name in names])
    if (target == weights).all():
        return memory, Decision("hold", _steady_reason(health))
    is_failing = np.array([not health[name].is_in_service for name in names])
    step = whole_weights(next_shares(shares_of(weights), shares_of(target), is_failing), policy.weight_range)
    return memory, Decision("set", memory.purpose, dict(zip(names, step.tolist(), strict=True)))


def _while_blind(
    memory: Memory, observation: Observation, policy: Policy, now: float
) -> tuple[Memory, Decision]:
    trouble = observation.trouble or ""
    since = now if memory.blind_since is None else memory.blind_since
    if now - since < policy.longest_blindness:
        return replace(memory, blind_since=since), Decision("hold", trouble)
    reason = f"There has been no usable data for {now - since:.0f} s. {trouble}"
    return Memory(blind_since=since, is_overdue=observation.pool is None), Decision("restore", reason)


def _counts(pool: PoolReading, window: Window, places: Indices) -> dict[str, Counts | None]:
    errors, successes = window.errors.tolist(), window.completions.sum(axis=0).tolist()
    return {
        pool.nodes[k].name: Counts(errors[k], successes[k]) if pool.nodes[k].state == "up" else None
        for k in places.tolist()
    }


def _aim(
    memory: Memory, pool: PoolReading, basis: Basis, weights: Floats, policy: Policy, now: float
) -> tuple[Memory, str | None]:
    """The memory with its target brought up to date, and any reason to hold."""
    occasion = occasion_for(memory.basis, basis)
    if occasion is None:
        return replace(memory, slowed_since=None), None
    if occasion == "all slowed":
        since = now if memory.slowed_since is None else memory.slowed_since
        memory = replace(memory, slowed_since=since)
        if now - since >= policy.longest_common_slowdown:
            occasion = "drift"
        elif round((now - since) / policy.interval) % _DECISIONS_A_CHECK:
            return memory, _ALL_SLOWED

    roles = np.array([role for _, _, role in basis.roles])
    in_service = ~np.isin(roles, _OUT_OF_SERVICE)
    shares = shares_of(weights[in_service])
    if occasion == "trial" and memory.basis:
        # Solving again would find the same shares, and keep a failed trial going meanwhile.
        kept = replace(memory.basis, roles=basis.roles)
        return _aimed_at(
            replace(memory, basis=kept), kept, memory.shares or tuple(shares), None, policy
        ), None
    try:
        proposal, obstacle = plan(pool, basis.estimate, basis.places, shares, policy), None
    except ApportionError as refusal:
        proposal, obstacle = None, refusal.detail
    merit = _merit(proposal, shares, occasion) if proposal else None
    if occasion == "all slowed" and not merit:
        return memory, _ALL_SLOWED
    # A node that fails, joins or comes back needs a weight, whatever the gain.
    is_starved = shares_of(weights)[in_service].min() < LEAST_PART / len(weights) / 2
    must_change = occasion == "new pool" and ((roles != "healthy").any() or is_starved)
    must_change |= bool((weights[roles == "failing"] > policy.weight_range[0]).any())
    if proposal is None and not must_change:
        return replace(memory, basis=None, plan=None, target=None), obstacle
    memory = replace(memory, basis=basis, plan=proposal, target=None, shares=(), slowed_since=None)
    if not (merit or must_change):
        return memory, None
    return _aimed_at(memory, basis, tuple(proposal.shares if proposal else shares), merit, policy), None


def _aimed_at(
    memory: Memory, basis: Basis, shares: tuple[float, ...], merit: str | None, policy: Policy
) -> Memory:
    """`shares` has one for each node in service."""
    roles = np.array([role for _, _, role in basis.roles])
    aimed = np.zeros(len(roles))
    aimed[~np.isin(roles, _OUT_OF_SERVICE)] = shares
    whole = whole_weights(_with_roles(aimed, roles), policy.weight_range).tolist()
    target = {name: weight for (name, _, _), weight in zip(basis.roles, whole, strict=True)}
    purpose = " ".join(filter(None, [*_describe(basis.roles), merit])) or "A node is back in service."
    return replace(memory, target=target, shares=shares, purpose=purpose)


def _basis(pool: PoolReading, estimate: Estimate, places: Indices, health: Mapping[str, Health]) -> Basis:
    def role(place: int) -> tuple[str, str | None, str]:
        node = pool.nodes[place]
        status = health[node.name].status
        return node.name, node.address, "new" if status == "healthy" and estimate.is_new[place] else status

    in_service = [health[pool.nodes[place].name].is_in_service for place in places]
    return Basis(tuple(map(role, places)), pool.dispatch, estimate, places[in_service])


def _merit(proposal: Plan, shares: Floats, occasion: Occasion) -> str | None:
    """Why the plan is worth a change of weights, if it is."""
    if math.isinf(proposal.current_mean) and math.isfinite(proposal.mean):
        return "The present weights overload a node."
    if proposal.gain >= _LEAST_GAINS[occasion]:
        return f"The mean response time should fall by {proposal.gain:.0%}."
    if occasion in ("better known", "all slowed") or distance(shares, proposal.shares) < _LEAST_MOVE:
        return None
    if proposal.saves_jobs:
        return "The present weights lose more jobs at the nodes' queue limits."
    if math.isinf(proposal.mean):
        return "The pool is overloaded, so the weights follow capacity."
    return (
        "The present weights would be unsafe in a surge or a slowdown." if proposal.restores_safety else None
    )


def _with_roles(shares: Floats, roles: np.ndarray) -> Floats:
    equal, cautious = 1 / len(shares), _CAUTIOUS_PART / len(shares)
    if (roles == "healthy").any():
        shares = np.select(
            [roles == "new", roles == "unreliable"], [cautious, np.minimum(shares, cautious)], shares
        )
    return np.where(roles == "failing", 0.0, np.maximum(shares_of(shares), LEAST_PART * equal))


def _describe(roles: tuple[tuple[str, str | None, str], ...]) -> list[str]:
    words = {
        "failing": "Failing",
        "on trial": "Being tried again",
        "unreliable": "Failing more jobs than the others",
        "new": "New, and starting with a small share",
    }
    named = {text: [name for name, _, role in roles if role == key] for key, text in words.items()}
    return [f"{text}: {listed('node', names)}." for text, names in named.items() if names]


def _steady_reason(health: Mapping[str, Health]) -> str:
    roles = tuple((name, None, node.status) for name, node in health.items())
    return " ".join(["No change of weights is worth making.", *_describe(roles)])
