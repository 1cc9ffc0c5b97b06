"""Pools with many servers a node: the time and memory of optimising them, and beside one fast server."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from app.reading import read_system
from benchmarks.timing import in_fresh_process, timed
from optimise import optimise
from solver import Node, System, evaluate

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "data" / "inputs" / "systems"
FILES = [
    *(INPUTS / name for name in ("llm5.yaml", "cv03.json", "web30.json")),
    ROOT / "examples" / "web-pool.json",
    INPUTS / "web300.json",
]
MOST_RATIO = 3


def web_pool(servers, seed=0):
    """Nodes at a load of 0.6, with services of 30 to 80 ms and outages of 5 to 20 minutes."""
    random = np.random.default_rng(seed)
    nodes = []
    for index, count in enumerate(servers):
        repair_rate, down = 1 / random.choice([300, 600, 1200]), random.choice([1e-3, 5e-4, 1e-4])
        rate = 1 / random.uniform(0.03, 0.08)
        nodes.append(
            Node(f"n{index}", rate, repair_rate * down / (1 - down), repair_rate, servers=int(count))
        )
    return System.pool(0.6 * sum(node.capacity for node in nodes), nodes)


def with_nodes(system, change):
    return System.pool(system.arrival_rate, map(change, system.nodes))


def row(measure, measured, ratio=""):
    print(f"| {measure} | {measured} | {ratio} |", flush=True)


def converged(system, **options):
    report = optimise(system, **options)
    if not report.search.converged:
        raise SystemExit(f"A search on {len(system.nodes)} nodes did not converge.")
    return report


def beside_one_fast_server(name, system):
    fast = with_nodes(system, lambda node: replace(node, servers=1, service_rate=node.speed))
    for objective in ("mean", "p99"):
        own, peer = (timed(partial(converged, each, objective=objective))[0] for each in (system, fast))
        row(f"{name}, {objective}", f"{own:.2f} s; one fast server a node {peer:.2f} s", f"{own / peer:.2f}")
        yield own / peer


def main():
    print("| Optimise | Measured | Ratio |\n|---|---|---|")
    systems = {path.name: read_system(path.read_bytes()).system for path in FILES}
    systems["1,000 nodes"] = web_pool(np.random.default_rng(1).choice([8, 16, 32, 64, 128, 200], 1_000))
    for name, system in systems.items():
        row(
            f"{name}, in a new process",
            "{:.1f} s, {:.0f} MB".format(*in_fresh_process(partial(converged, system))),
        )
    converged(systems["llm5.yaml"], objective="p99")  # Loads SciPy before anything is compared.
    wide = web_pool(np.geomspace(8, 2_000, 30).round())
    ratios = [
        *beside_one_fast_server("30 nodes of 8 to 2,000 servers", wide),
        *beside_one_fast_server("web30.json", systems["web30.json"]),
    ]
    few, many = (
        timed(partial(evaluate, web_pool([count] * 30).with_traffic(0.5)), 3)[0] for count in (8, 10_000)
    )
    row("Evaluate 30 nodes of 8, and of 10,000 servers", f"{few:.2f} s and {many:.2f} s", f"{many / few:.2f}")
    limited = (
        with_nodes(systems["web-pool.json"], partial(replace, queue_limit=limit)) for limit in (10**3, 10**6)
    )
    short, long = (timed(partial(evaluate, each.with_traffic(0.3)), 2)[0] for each in limited)
    row(
        "Evaluate at a `queue_limit` of 1,000, and of 1,000,000",
        f"{short:.2f} s and {long:.2f} s",
        f"{long / short:.2f}",
    )
    if max(ratios) > MOST_RATIO:
        raise SystemExit(f"Many servers cost more than {MOST_RATIO} times one.")


if __name__ == "__main__":
    main()
