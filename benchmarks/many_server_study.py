"""`many_server` against `exact` on seeded pools: as shipped, and with no node solved level by level."""

import sys
from unittest.mock import patch

import numpy as np

from solver import evaluate
from solver.pool import many_server
from solver.pool.reporting import pool_report
from solver.pool.solving import solve_pool
from tests.solver.pool.many_server_pools import KINDS, doubts, figures, many_server_pool

POOLS = 100
ALLOWED = np.array([1e-3, 1e-2, 1e-2])


def outcome(exact, system):
    """Whether some node was solved level by level, and a row for `table`."""
    solved = solve_pool(system.stages[0], system.arrival_rate, method="many_server", percentiles=(99,))
    report = pool_report(solved, system.time_unit, (99,))
    errors, warned = np.abs(figures(report) / figures(exact) - 1), bool(doubts(report))
    is_understated = errors[:2].max() > max(2 * report.error_estimate, 1e-6)
    row = [warned, not warned and (errors > ALLOWED).any(), is_understated, *(errors * (not warned))]
    return not all(solver.many_server for solver in solved.solution.solvers), row


def table(title, rows):
    print(f"\n{title}\n")
    print("| Pools | Warn | Miss with no warning | Over twice the estimate | Worst mean | p99 | Loss |")
    print("|---|---|---|---|---|---|---|")
    for index, kind in enumerate(KINDS):
        part = np.array(rows[index :: len(KINDS)], dtype=float)
        cells = [f"{count:.0f}" for count in part[:, :3].sum(axis=0)]
        cells += [f"{worst:.1e}" for worst in part[:, 3:].max(axis=0)]
        print(f"| {len(part)} with {kind} | {' | '.join(cells)} |")


def main():
    shipped, unmended, mended = [], [], 0
    for seed in range(POOLS):
        system = many_server_pool(seed)
        exact = evaluate(system, method="exact", percentiles=(99,))
        is_mended, row = outcome(exact, system)
        shipped.append(row)
        mended += is_mended
        with patch.object(many_server, "PATIENT_SECONDS", 0.0):
            unmended.append(outcome(exact, system)[1] if is_mended else row)
        print(f"Pool {seed}:", *(f"{cell:.2g}" for cell in row + unmended[-1]), file=sys.stderr)
    table(f"As shipped. In {mended} pools some node was solved level by level.", shipped)
    table("With no time allowed for that, as in a very large pool.", unmended)
    if any(row[1] for row in shipped + unmended):
        raise SystemExit("Some answer missed with no warning.")


if __name__ == "__main__":
    main()
