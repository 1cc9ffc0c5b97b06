"""A pool's figures as a function of its routing table: an array of shares, configurations by nodes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from optimise.search.objective import Evaluations, Goal
from solver.arrays import Floats, Indices
from solver.node.environment import ArrivalGradient, Environment
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool.exact.method import Exact
from solver.pool.groups import Groups
from solver.pool.solution import Measure, PoolSolution
from solver.pool.stability import HIGHEST_LOAD, all_configurations
from solver.system import Stage, TableRow


class Tables:
    """The method `exact`, with a table in place of weights. Row 0 is the configuration with all nodes up."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.groups = stage, Groups.of(stage)
        self.up, self.probabilities = all_configurations(stage)
        self.allowed = self.up | stage.accepts_when_down
        self.configurations = Exact(self.groups).configurations
        row_of = {up.tobytes(): row for row, up in enumerate(self.up)}
        self.rows: list[tuple[Indices, Indices]] = []
        """For each node, the row of each state of the others: while it is up, and while it is down."""
        for node, around in zip(stage.nodes, self.configurations, strict=True):
            down = around.when_down if node.fails and node.accepts_when_down else ()
            rows = [[row_of[up.tobytes()] for up in states] for states in (around.when_up, down)]
            self.rows.append((np.array(rows[0], dtype=np.intp), np.array(rows[1], dtype=np.intp)))

    def at(self, weights: Floats) -> "_TableShares":
        return _TableShares(self, weights)

    def unit_loads(self, shares: Floats) -> Floats:
        """Each node's load when one job arrives per unit time."""
        return self.probabilities @ shares / self.groups.each("saturation_rate")

    def as_stage(self, shares: Floats) -> Stage:
        """The nodes' own weights are those of the row with all nodes up."""
        names = np.array([node.name for node in self.stage.nodes], dtype=object)
        rows = (
            TableRow(tuple(names[~up]), dict(zip(names, row.tolist(), strict=True)))
            for up, row in zip(self.up, shares, strict=True)
        )
        return replace(self.stage.with_weights(shares[0]), routing_table=tuple(rows))


class _TableShares:
    """A node may get jobs wherever it accepts them, so that a share of 0 has a derivative too."""

    def __init__(self, tables: Tables, shares: Floats) -> None:
        self._tables, self._shares = tables, shares

    def environment(self, group: int) -> Environment:
        up_rows, down_rows = self._tables.rows[group]
        up = self._shares[up_rows, group]
        down = self._shares[down_rows, group] if len(down_rows) else up
        return self._tables.configurations[group].environment(up, down, np.full(len(up), len(down_rows) > 0))

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        """Derivatives by the shares themselves."""
        result = np.zeros_like(self._shares)
        for node, gradient in enumerate(gradients):
            up_rows, down_rows = self._tables.rows[node]
            receiving = np.full(len(up_rows), len(down_rows) > 0)
            by_up, by_down = self._tables.configurations[node].by_state(gradient, receiving)
            # States that differ only in the phase of a repair share a row.
            np.add.at(result[:, node], np.append(up_rows, down_rows), np.append(by_up, by_down[receiving]))
        return result


class TablePoint:
    """As `optimise.search.objective.Point`, but `weights` is a table and derivatives are by its shares."""

    def __init__(self, solution: PoolSolution, goal: Goal, curvature: Floats) -> None:
        needed: set[Measure] = {goal.measure}
        if goal.measure == "loss" or goal.max_loss is not None:
            needed.add("mean" if goal.measure == "loss" else "loss")
        self.weights, self.rounding, self.curvature = solution.weights, solution.rounding, curvature
        self._values = {measure: solution.value(measure) for measure in (goal.measure, "mean", "loss")}
        self._gradients = {measure: solution.gradient(measure) for measure in needed}

    def value(self, measure: Measure) -> float:
        return self._values[measure]

    def gradient(self, measure: Measure) -> Floats:
        return self._gradients[measure]


class TableObjective:
    def __init__(
        self,
        tables: Tables,
        arrival_rate: float,
        goal: Goal,
        evaluations: Evaluations,
        solver: NodeSolver = EVERY_LEVEL,
    ) -> None:
        self.tables, self.goal = tables, goal
        self._arrival_rate, self._evaluations = arrival_rate, evaluations
        self._solver = replace(solver, all_arrivals=True)
        groups = tables.groups
        self._speeds = groups.each("speed")
        changes = np.where(tables.up, groups.each("failure_rate"), groups.each("repair_rate"))
        self._leaving = changes.sum(axis=1, keepdims=True)

    def __call__(self, shares: Floats) -> TablePoint | None:
        """None where the table overloads a node."""
        if self._arrival_rate * self.tables.unit_loads(shares).max() >= HIGHEST_LOAD:
            return None
        self._evaluations.count()
        solution = PoolSolution(self.tables, self._arrival_rate, shares, solver=self._solver)
        return TablePoint(solution, self.goal, self._curvature(shares))

    def _curvature(self, shares: Floats) -> Floats:
        """A guess at each share's second derivative over its first.

        It is that of an M/M/1 queue which starts empty and lasts as long as the configuration.
        """
        arriving, speeds, leaving = self._arrival_rate * shares, self._speeds, self._leaving
        spare = np.sqrt((speeds - arriving) ** 2 + leaving * (leaving + 2 * (speeds + arriving)))
        spare = np.where(self.tables.up, np.maximum(spare, speeds / 1e3), speeds + leaving)
        return 2 * self._arrival_rate / spare

    def spare_shares(self, shares: Floats) -> Floats:
        """How much more of all the jobs each node could serve; at least a little if it drops the excess."""
        groups = self.tables.groups
        capacity = groups.each("capacity") / self._arrival_rate
        spare = capacity - self.tables.probabilities @ shares
        return np.where(groups.each("drops_jobs") > 0, np.maximum(spare, capacity / 5), spare)
