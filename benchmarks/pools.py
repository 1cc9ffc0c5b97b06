"""`exact` and `reduced` beside LINE's QBD solver, and how they grow with the number of nodes."""

from functools import partial

import numpy as np

from benchmarks.timing import in_fresh_process, timed
from optimise import optimise
from solver import evaluate
from solver.model.routing import shares
from solver.pool.solving import solve_pool
from solver.pool.stability import all_configurations
from tests.random_pools import varied_pool


def line_mean_response_time(system):
    from line_solver.api.mam.qbd import qbd_R_logred

    stage = system.stages[0]
    up, stationary = all_configurations(stage)
    moves = np.zeros((1, 1))
    for node in stage.nodes:
        own = np.array([[-node.failure_rate, node.failure_rate], [node.repair_rate, -node.repair_rate]])
        moves = np.kron(moves, np.eye(2)) + np.kron(np.eye(len(moves)), own)
    jobs = 0.0
    for node, share, is_up in zip(stage.nodes, shares(stage, up).T, up.T, strict=True):
        arrive, serve = np.diag(system.arrival_rate * share), np.diag(node.service_rate * is_up)
        ratio = qbd_R_logred(serve, moves - arrive - serve, arrive, tol=1e-10)
        jobs += stationary @ ratio @ np.linalg.solve(np.eye(len(up)) - ratio, np.ones(len(up)))
    return jobs / system.arrival_rate


def row(measure, measured, ratio="", target=""):
    print(f"| {measure} | {measured} | {ratio} | {target} |", flush=True)


def beside_line(size):
    system = varied_pool(size)
    peer, expected = timed(partial(line_mean_response_time, system))
    for method, repeats, target in ("exact", 2, 10), ("reduced", 5, 200 if size == 10 else None):
        own, report = timed(partial(evaluate, system, method=method), repeats)
        differs = abs(report.mean_response_time / expected - 1)
        row(
            f"`{method}`, {size} nodes",
            f"{own:.3g} s; LINE {peer:.3g} s; they differ by {differs:.0e}",
            f"{peer / own:.0f} times faster",
            f"at least {target}" if target else "",
        )
    solving, solved = timed(partial(solve_pool, system.stages[0], system.arrival_rate, method="exact"))
    gradient, _ = timed(partial(solved.solution.gradient, "mean"))
    row(
        f"Gradient, {size} nodes", f"{gradient:.3g} s", f"{gradient / solving:.2f} evaluations", "at most 1.5"
    )


def main():
    twelve = in_fresh_process(partial(evaluate, varied_pool(12), method="exact"))
    thousand = in_fresh_process(partial(optimise, varied_pool(1000)))
    print("| Measure | Measured | Ratio | Target |\n|---|---|---|---|")
    line_mean_response_time(varied_pool(2))  # Loads LINE before it is timed.
    beside_line(9)
    beside_line(10)
    row("`exact`, 12 nodes", "{:.0f} s, {:.0f} MB".format(*twelve), "", "under 2 GB")
    small, large = (timed(partial(evaluate, varied_pool(size)), 3)[0] for size in (100, 1000))
    row(
        "`reduced`, 100 and 1,000 nodes",
        f"{small:.2f} s and {large:.2f} s",
        f"{large / small:.1f}",
        "at most 15",
    )
    whole, _ = timed(partial(optimise, varied_pool(100)), 2)
    row("Optimise 100 nodes", f"{whole:.1f} s", f"{whole / small:.1f} evaluations", "at most 30; about 5 s")
    row("Optimise 1,000 nodes", "{:.1f} s, {:.0f} MB".format(*thousand), "", "under 1 GB; about 60 s")


if __name__ == "__main__":
    main()
