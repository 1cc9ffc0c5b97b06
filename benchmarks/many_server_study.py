"""`many_server` against `exact` on seeded pools: as shipped, and with no node solved level by level."""

from unittest.mock import patch

import numpy as np

from solver import evaluate
from solver.pool import many_server
from solver.pool.solving import solve_pool
from tests.solver.pool.many_server_pools import KINDS, against, doubts, many_server_pool

POOLS = 100
ALLOWED = np.array([1e-3, 1e-2, 1e-2])


def is_mended(system):
    solved = solve_pool(system.stages[0], system.arrival_rate, method="many_server", percentiles=(99,))
    return not all(solver.many_server for solver in solved.solution.solvers)


def outcome(exact, system):
    report, errors = against(exact, system)
    warned = bool(doubts(report))
    is_understated = errors[:2].max() > max(2 * report.error_estimate, 1e-6)
    return [warned, not warned and (errors > ALLOWED).any(), is_understated, *(errors * (not warned))]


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
        shipped.append(outcome(exact, system))
        mended += is_mended(system)
        with patch.object(many_server, "PATIENT_SECONDS", 0.0):
            unmended.append(outcome(exact, system))
    table(f"As shipped. In {mended} pools some node was solved level by level.", shipped)
    table("With no time allowed for that, as in a very large pool.", unmended)
    if any(row[1] for row in shipped + unmended):
        raise SystemExit("Some answer missed with no warning.")


if __name__ == "__main__":
    main()
