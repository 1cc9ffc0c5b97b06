"""Unlimited repeating levels with a drop: `at_least` is matrix-geometric.

With R for `ratio`, P = I - R, and F for the rates of a drop by c levels, the cuts balance when

    P up = R (leak + P down + (I - R^c) F).

Newton's method solves this for P, whose small eigenvalues are those of the longest backlogs.
"""

import numpy as np
from scipy.linalg import schur
from scipy.sparse.linalg import LinearOperator, gmres

from solver.arrays import Floats
from solver.qbd.algebra import Complexes, beyond_precision, inverse, sandwich_sum
from solver.qbd.chain import Drop
from solver.qbd.spans import MAX_DOUBLINGS, NEGLIGIBLE, Spans
from solver.qbd.tail import TailSlopes, Waiting, Worth

MAX_NEWTON_STEPS = 60
# Newton's method stops at a relative step below the first, or below the second once it stalls.
SETTLED, ACCEPTABLE = 1e-11, 1e-5


class Geometric:
    """A `Tail`."""

    def __init__(self, up: Floats, down: Floats, leak: Floats, drop: Drop) -> None:
        self._up, self._down, self._leak, self._drop = up, down, leak, drop
        # Single steps with the drop's drift give a queue that is close, and stable whenever this one is.
        outflow = leak + Spans(up, down + drop.size * drop.rates, leak, None).flux
        self._move_to(outflow @ inverse(up + outflow))
        last_change = np.inf
        for _ in range(MAX_NEWTON_STEPS):
            step = self._solve_linearised(self._residual, transposed=False)
            self._move_to(self._hazard - step)
            change = np.abs(self._total @ step).max()
            if change < SETTLED or ACCEPTABLE > change > last_change / 2:
                break
            last_change = change
        else:
            raise beyond_precision()
        self.flux, self.beyond, self.top = self._hazard @ down, self.ratio @ self._total, np.zeros_like(up)

    def _move_to(self, hazard: Floats) -> None:
        identity = np.eye(len(hazard))
        self._hazard, self._total = hazard, inverse(hazard)
        falling = self._down + sandwich_sum(identity - hazard, identity, identity, self._drop.size) @ (
            self._drop.rates
        )
        outflow = self._leak + hazard @ falling
        self._holding = inverse(self._up + outflow)
        self.ratio = identity - hazard
        self._residual = hazard - outflow @ self._holding
        self._falling = falling

    def _solve_linearised(self, target: Floats, *, transposed: bool) -> Floats:
        """Solve X - (R X down + sum of R^i X R^(c - i) F for i from 1 to c) holding = target.

        With R for each R^i this is a Stein equation, which doubling solves; GMRES does the rest.
        """
        ratio, size, rates = self.ratio, self._drop.size, self._drop.rates @ self._holding
        passage = self._falling @ self._holding
        by_drop = passage - self._down @ self._holding
        if transposed:
            ratio, rates, passage, by_drop = ratio.T, rates.T, passage.T, by_drop.T
        powers = _squares(ratio, passage)

        def stein(matrix: Floats) -> Floats:
            for left, right in powers:
                matrix = matrix + left @ matrix @ right
            return matrix

        def apply(vector: Floats) -> Floats:
            matrix = vector.reshape(target.shape)
            if transposed:
                exact = sandwich_sum(ratio, matrix @ rates, ratio, size)
            else:
                exact = sandwich_sum(ratio, matrix, ratio, size) @ rates
            return (matrix - stein(ratio @ (exact - matrix @ by_drop))).ravel()

        start = stein(target).ravel()
        scale = np.abs(start).max() or 1.0
        operator = LinearOperator((target.size, target.size), apply, dtype=float)
        solution, _ = gmres(operator, start / scale, rtol=1e-10, restart=60, maxiter=3)
        if not np.abs(apply(solution) - start / scale).max() < ACCEPTABLE:
            raise beyond_precision()
        return scale * solution.reshape(target.shape)

    def at_least(self, start: Floats, count: int) -> Floats:
        rows, power = start[None], self.ratio
        while len(rows) < count:
            rows, power = np.vstack([rows, rows[: count - len(rows)] @ power]), power @ power
        return rows

    def up_slope(self, slopes: TailSlopes) -> Floats:
        of_hazard = slopes.flux @ self._down.T - self._total.T @ slopes.beyond @ self._total.T
        of_hazard += slopes.inner - slopes.ratio
        return -self._hazard.T @ self._solve_linearised(of_hazard, transposed=True) @ self._holding.T

    def worth(self, waiting: Waiting) -> Worth:
        """Jobs are at level n at the discounted rate x(n) Y, where, with the job's own rates,

        Y leak + P Y advance + (I - R^c) Y F = P entry.
        """
        size = self._drop.size
        dropping = waiting.drop.rates if waiting.drop else np.zeros_like(waiting.advance)
        triangle, basis = schur(self._hazard, output="complex")
        identity = np.eye(len(triangle))
        dropped = triangle @ sandwich_sum(identity - triangle, identity, identity, size)
        source = basis.conj().T @ self._hazard @ waiting.entry
        terms = [(triangle, waiting.advance), (dropped, dropping)]
        present = basis @ _back_substitute(waiting.leak, terms, source[None])
        leaving = waiting.below @ dropping.T
        leaving[0] += waiting.below[-1] @ waiting.advance.T

        def slopes(at_least: Floats, weights: Complexes) -> tuple[Floats, Floats]:
            of_present = weights[:, None, None] * (at_least.T @ leaving.swapaxes(0, 1))
            # Reversing the rows makes the transposed triangles upper again.
            flipped = [(left.T[::-1, ::-1], right.T) for left, right in terms]
            adjoint = _back_substitute(waiting.leak.mT, flipped, basis.T[::-1] @ of_present)
            adjoint = basis.conj()[:, ::-1] @ adjoint
            advancing, falling = (
                np.tensordot(adjoint, present @ right, ((0, 2), (0, 2))).real for _, right in terms
            )
            of_source = adjoint.sum(axis=0).real
            through_drop = sandwich_sum(self.ratio.T, falling, self.ratio.T, size)
            return self._hazard.T @ of_source, of_source @ waiting.entry.T - advancing - through_drop

        return Worth(leaving.swapaxes(0, 1) @ present.mT, slopes)


def _squares(ratio: Floats, passage: Floats) -> list[tuple[Floats, Floats]]:
    """Both matrices to the powers 1, 2, 4, ..., until their product no longer matters."""
    powers = [(ratio, passage)]
    while (reach := np.abs(ratio).max() * np.abs(passage).max()) > NEGLIGIBLE:
        if len(powers) > MAX_DOUBLINGS or reach > 1e50:
            raise beyond_precision()
        ratio, passage = ratio @ ratio, passage @ passage
        powers.append((ratio, passage))
    return powers


def _back_substitute(leak: Complexes, terms: list[tuple[Complexes, Floats]], source: Complexes) -> Complexes:
    """For each `leak`, solve Y leak + sum(left Y right) = source, where each `left` is upper triangular."""
    rows = source.shape[1]
    solution = np.zeros((rows, *leak.shape[:2]), dtype=complex)
    for row in reversed(range(rows)):
        diagonal, known = leak, source[:, row]
        for left, right in terms:
            diagonal = diagonal + left[row, row] * right
            known = known - np.tensordot(left[row, row + 1 :], solution[row + 1 :], 1) @ right
        solution[row] = np.linalg.solve(diagonal.mT, known[:, :, None])[:, :, 0]
    return solution.swapaxes(0, 1)
