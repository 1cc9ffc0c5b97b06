"""Unlimited repeating levels with a drop: `at_least` is matrix-geometric.

With R for `ratio`, P = I - R, and F for the rates of a drop by c levels, drops cross a cut just as
single steps at the rates (I + R + ... + R^(c-1)) F would. So R is that of a chain with no drop, whose
rates `down` depend on R: a fixed point, found in two or three rounds if drops are rare.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
import scipy

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.precision import beyond_precision
from solver.qbd.algebra import Complexes, inverse, sandwich_sum, stationary_vector
from solver.qbd.chain import Drop, LevelChain
from solver.qbd.cyclic_reduction import CyclicReduction
from solver.qbd.tail import TailSlopes, TailValue, Waiting

MAX_ITERATIONS, ITERATES_REMEMBERED = 400, 40
# A fixed point that rounding keeps from its tolerance is accepted after so many rounds with no gain,
# if it is this near. The balance of flows then shows what is left.
STALL_ITERATIONS, STALL_TOLERANCE = 6, 1e-7


class MatrixGeometric:
    """A `Tail`."""

    def __init__(self, chain: LevelChain, drop: Drop) -> None:
        moves = chain.level(chain.last_explicit)
        self._chain, self._up, self._down, self._drop = chain, moves.up, moves.down, drop
        phases = stationary_vector(moves.generator) if chain.phases is None else chain.phases
        drops = phases @ drop.rates @ (np.ones(len(phases)) if chain.ones is None else chain.ones)
        # A drop's first step, with the rest spread evenly, gives a queue that is stable whenever this one is.
        steps = moves.down + drop.rates + (drop.size - 1) * drops * np.eye(len(phases))
        _fixed_point(self._solve_with_steps, steps, 2e-15)
        self.flux, self.beyond, self.top = (
            self._hazard @ moves.down,
            self._reduction.beyond,
            self._reduction.top,
        )

    def _solve_with_steps(self, steps: Floats) -> Floats:
        """Solve the chain whose only way down is `steps`, and return the steps that this implies."""
        self._reduction = CyclicReduction(self._chain, steps)
        outflow = self._chain.repeating_leak + self._reduction.flux
        self._holding = inverse(self._up + outflow)
        self._hazard, self.ratio = outflow @ self._holding, self._up @ self._holding
        return self._down + _power_sum(self.ratio, self._drop.size) @ self._drop.rates

    def at_least(self, start: Floats, count: int) -> Floats:
        rows, power = start[None], self.ratio
        while len(rows) < count:
            rows, power = np.vstack([rows, rows[: count - len(rows)] @ power]), power @ power
        return rows

    def up_slope(self, slopes: TailSlopes) -> Floats:
        direct = slopes.flux @ self._down.T - slopes.ratio + (0.0 if slopes.inner is None else slopes.inner)
        size, zero, of_up = len(direct), np.zeros_like(direct), np.zeros_like(direct)

        def through_steps(of_hazard: Floats) -> Floats:
            held = of_hazard @ self._holding.T
            of_reduction = TailSlopes(self.ratio.T @ held, slopes.beyond, zero, zero, None)
            of_rates, of_steps = self._reduction.rate_slopes(of_reduction)
            of_up[:] = of_rates - self._hazard.T @ held
            # A function of this block matrix holds the function's derivative in its corner.
            block = np.block([[self.ratio.T, of_steps @ self._drop.rates.T], [zero, self.ratio.T]])
            return direct - _power_sum(block, self._drop.size)[:size, size:]

        _fixed_point(through_steps, direct, 1e-10)
        return of_up

    def value(self, waiting: Waiting) -> TailValue:
        """Jobs are at level n at the discounted rate x(n) Y, where, with the job's own rates,

        Y leak + P Y advance + (I - R^c) Y F = P entry.
        """
        size = self._drop.size
        dropping = waiting.drop.rates if waiting.drop else np.zeros_like(waiting.advance)
        triangle, basis = scipy.linalg.schur(self._hazard, output="complex")
        dropped = triangle @ _power_sum(np.eye(len(triangle)) - triangle, size)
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

        return TailValue(leaving.swapaxes(0, 1) @ present.mT, slopes)


def _power_sum(matrix: Complexes, count: int) -> Complexes:
    """The sum of the powers below `count`, by doubling."""
    total, power = np.eye(len(matrix)), matrix
    for bit in f"{count:b}"[1:]:
        total, power = total + power @ total, power @ power
        if bit == "1":
            total, power = total + power, power @ matrix
    return total


def _fixed_point(update: Callable[[Floats], Floats], point: Floats, tolerance: float) -> None:
    """Call `update` until it returns its argument, with Anderson's acceleration.

    After a point that it refuses, the next is half way back to the last that it took.
    """
    images: deque[Floats] = deque(maxlen=ITERATES_REMEMBERED)
    gaps: deque[Floats] = deque(maxlen=ITERATES_REMEMBERED)
    taken, best, stalled = point, np.inf, 0
    for _ in range(MAX_ITERATIONS):
        try:
            with np.errstate(over="raise", invalid="raise"):
                image = update(point)
                distance = float(np.linalg.norm(image - point) / (np.linalg.norm(image) or 1.0))
        except (Unsupported, FloatingPointError):
            if not images:
                raise beyond_precision() from None
            point = (point + taken) / 2
            continue
        best, stalled = min(best, distance), stalled + 1 if distance > best / 2 else 0
        if distance <= tolerance or (stalled >= STALL_ITERATIONS and distance <= STALL_TOLERANCE):
            return
        images.append(image.ravel())
        gaps.append((image - point).ravel())
        changes = np.diff(gaps, axis=0)
        lengths = np.abs(changes).max(axis=1)
        lengths[lengths == 0] = 1.0
        mixture = np.linalg.lstsq(changes.T / lengths, gaps[-1], rcond=1e-10)[0] / lengths
        taken, point = point, image - (mixture @ np.diff(images, axis=0)).reshape(image.shape)
    raise Unsupported(
        "Failures destroy so many of the jobs that the analysis of an unlimited queue does not converge. "
        "Give a queue_limit, or use simulate."
    )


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
