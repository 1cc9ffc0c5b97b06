"""The sentences of `cheapest`."""

from decimal import Decimal

from optimise.fleets.answer import Comparison, Fleet
from optimise.fleets.goal import Goal
from solver.prices import cost_text
from solver.system import System

_UNITS = (("d", 86_400.0), ("h", 3_600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3))


def money(system: System, cost: float) -> str:
    return cost_text(cost * 3600 / system.seconds_per_unit, system.currency)


def share(value: float) -> str:
    return f"{Decimal(f'{100 * value:.3g}'):f}%"


def figure(system: System, goal: Goal, value: float) -> str:
    if goal.request.measure == "loss":
        return share(value if value >= 1e-9 else 0.0)
    seconds = value * system.seconds_per_unit
    unit, length = next((each for each in _UNITS if seconds >= each[1]), _UNITS[-1])
    return f"{seconds / length:.4g} {unit}"


def objective(goal: Goal) -> str:
    name = goal.request.objective
    return {"mean": "mean response time", "loss": "loss"}.get(name, name)


def fleet(counts: dict[str, int]) -> str:
    parts = [f"{number} of {name!r}" for name, number in counts.items() if number]
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def in_surge(goal: Goal) -> str:
    return "" if goal.surge == 1 else f" at {goal.surge:g} times the traffic"


def advice(system: System, goal: Goal, answer: Fleet, current: Comparison, loss: float) -> str:
    """`answer` is the chosen fleet."""
    is_same = answer.counts == current.counts
    text = "Keep the fleet and use these weights" if is_same else f"Run {fleet(answer.counts)}"
    text += f", for {money(system, answer.cost)}: the {objective(goal)}{in_surge(goal)} is "
    text += f"{figure(system, goal, answer.objective_value or 0.0)} against a target of "
    text += figure(system, goal, goal.target)
    if goal.request.measure != "loss" and loss >= 1e-6:
        text += f", and {share(loss)} of the jobs are lost"
    theirs = "the file's weights" if is_same else "the fleet in the file"
    if not current.meets_target:
        theirs += f", which {'miss' if is_same else 'misses'} the target or a limit"
    change = answer.cost - current.cost
    if abs(change) <= 1e-3 * current.cost:
        return f"{text}. That costs the same as {theirs}."
    part = "" if current.saving is None else f" ({abs(current.saving):.0%})"
    direction = "more" if change > 0 else "less"
    return f"{text}. That is {money(system, abs(change))}{part} {direction} than {theirs}."
