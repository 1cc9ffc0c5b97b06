"""The simulator against tests/data/real-pools.json, which a separate simulator made."""

from solver.simulation import simulate
from tests.reference import cases
from tests.solver.simulation.real_pools import excesses, real_pool


def main() -> None:
    print("Distances beyond the reference's own interval.\n")
    print("| Pool | Mean (target: 2%) | p99 (4%) | Loss (10%) | All met |")
    print("|---|---|---|---|---|")
    met = []
    for case in cases("real-pools"):
        report = simulate(real_pool(case), precision=0.005, percentiles=(99,), max_jobs=20_000_000)
        found = excesses(case, report)
        met.append(all(excess <= tolerance for excess, tolerance, _ in found.values()))
        cells = [f"{excess / case[name]:.2%}" if case[name] else "" for name, (excess, *_) in found.items()]
        print(f"| {case['name']} | {' | '.join(cells)} | {'yes' if met[-1] else 'no'} |", flush=True)
    print(f"\n{sum(met)} of {len(met)} met every target.")


if __name__ == "__main__":
    main()
