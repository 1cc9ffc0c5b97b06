"""The simulator against tests/data/real-pools.json and shared-nodes.json, which a separate simulator made."""

import argparse

from solver.simulation import simulate
from tests.reference import cases
from tests.solver.simulation.real_pools import excesses, real_pool
from tests.solver.simulation.shared_nodes import shared_node_pool

# Each file's builder, and a budget at which the run's own error is small beside the reference's.
FILES = {"real-pools": (real_pool, 20_000_000), "shared-nodes": (shared_node_pool, 100_000_000)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", choices=FILES, help="both by default")
    chosen = parser.parse_args().file
    print("Distances beyond the reference's own interval.\n")
    print("| Pool | Mean (target: 2%) | p99 (4%) | Loss (10%) | All met |")
    print("|---|---|---|---|---|")
    met = []
    for file in [chosen] if chosen else FILES:
        build, max_jobs = FILES[file]
        for case in cases(file):
            report = simulate(build(case), precision=0.005, percentiles=(99,), max_jobs=max_jobs)
            found = excesses(case, report)
            met.append(all(excess <= tolerance for excess, tolerance, _ in found.values()))
            cells = [
                f"{excess / case[name]:.2%}" if case[name] else "" for name, (excess, *_) in found.items()
            ]
            cells += [""] * (3 - len(cells))
            print(f"| {case['name']} | {' | '.join(cells)} | {'yes' if met[-1] else 'no'} |", flush=True)
    print(f"\n{sum(met)} of {len(met)} met every target.")
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
