"""What a search asks for figures: a simulation or an analysis, behind one cache."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache
from operator import attrgetter
from typing import Any, Self

import numpy as np

from optimise.request import Request
from optimise.simulated.samples import Result, Sample, measured
from optimise.simulated.scenarios import USUAL, Scenario
from optimise.work import Budget
from solver.pool.solution import Measure
from solver.system import Node, Stage, System

Case = tuple[System, Scenario]
# A search asks about a few set-ups many times over, so the keys of so many are kept.
_REMEMBERED = 64


class Evaluator(ABC):
    """Samples have the mean, the loss, the request's objective and `percentiles`."""

    def __init__(self, request: Request, budget: Budget, percentiles: Sequence[float] = ()) -> None:
        self.request, self.budget = request, budget
        self.percentiles = tuple(dict.fromkeys((*request.objective_percentiles, *percentiles)))
        self.trials = 0
        self._calm: Collection[Scenario] = ()
        self._results: dict[Hashable, Result] = {}
        self._structures: dict[Hashable, int] = {}
        self._keys: dict[int, tuple[System, tuple[int, bytes]]] = {}

    @abstractmethod
    def _evaluate(self, cases: Sequence[Case]) -> list[Result]:
        """Each scenario says whether it has rare outages."""

    def view(self, budget: Budget, calm: Collection[Scenario] = ()) -> Self:
        """The same cache, charged to `budget`, with rare outages left out of the `calm` scenarios."""
        view = copy.copy(self)
        view.budget, view._calm, view.trials = budget, calm, 0
        return view

    def result(self, system: System, scenario: Scenario = USUAL) -> Result:
        return self.results([(system, scenario)])[0]

    def results(self, wanted: Sequence[Case]) -> list[Result]:
        cases = [(system, self.settled(scenario)) for system, scenario in wanted]
        keys = [(self._key(system), scenario) for system, scenario in cases]
        new = {key: case for key, case in zip(keys, cases, strict=True) if key not in self._results}
        if new:
            self._results.update(zip(new, self._evaluate(list(new.values())), strict=True))
            self.trials += len(new)
        return [self._results[key] for key in keys]

    def sample(self, system: System, scenario: Scenario = USUAL) -> Sample | None:
        return measured(self.result(system, scenario))

    def samples(self, wanted: Sequence[Case]) -> list[Sample | None]:
        """None where a set-up is overloaded or its trial is undecided; `results` says which."""
        return list(map(measured, self.results(wanted)))

    def settled(self, scenario: Scenario) -> Scenario:
        """With the question of rare outages decided."""
        if scenario.rare_outages is not None:
            return scenario
        return replace(scenario, rare_outages=scenario not in self._calm)

    def outages_matter(self, system: System, scenario: Scenario, measure: Measure) -> bool:
        """Whether rare outages change the figure enough to change the best weights."""
        full, calm = self.samples([(system, replace(scenario, rare_outages=each)) for each in (True, False)])
        if full is None or calm is None:
            return calm is not None
        return abs(full.values[measure] - calm.values[measure]) > self._negligible(scenario, calm, measure)

    @abstractmethod
    def _negligible(self, scenario: Scenario, calm: Sample, measure: Measure) -> float:
        """The most that rare outages may change a figure, and still be left out of a search."""

    def _key(self, system: System) -> tuple[int, bytes]:
        """A number for all but the weights, and the weights."""
        if id(system) not in self._keys:
            if len(self._keys) >= _REMEMBERED:
                del self._keys[next(iter(self._keys))]
            structure, weights = identity(system)
            number = self._structures.setdefault(structure, len(self._structures))
            # Holding the system keeps its id from passing to another.
            self._keys[id(system)] = system, (number, weights)
        return self._keys[id(system)][1]


def identity(system: System) -> tuple[Hashable, bytes]:
    """Every field but the weights; and the weights, to seven digits. It differs for any two systems."""
    of_stage, of_node = _all_but(Stage, "nodes"), _all_but(Node, "weight")
    stages = tuple(
        (tuple(map(_hashable, of_stage(stage))), tuple(map(of_node, stage.nodes))) for stage in system.stages
    )
    mantissas, exponents = np.frexp(np.concatenate([stage.weights for stage in system.stages]))
    weights = mantissas.astype(np.float32).tobytes() + exponents.tobytes()
    return (_all_but(System, "stages")(system), stages), weights


@cache
def _all_but(kind: Any, name: str) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*(part.name for part in fields(kind) if part.name != name))


def _hashable(value: object) -> Hashable:
    """A stage's `next`, and the rows of its routing table, hold mappings."""
    return repr(value) if isinstance(value, Mapping | tuple) else value
