"""Optima under max_load, survive, min_share and max_rate, against an independent search on seeded pools."""

import sys
import warnings

from optimise import optimise
from solver import Infeasible
from tests.optimise.limits.independent import least, limited_pool, room


def main(pools: int = 40) -> None:
    warnings.filterwarnings("ignore", "Values in x were outside bounds")
    gaps = []
    for seed in range(pools):
        system, limits = limited_pool(seed, most_servers=(1, 6)[seed % 2])
        objective = "p99" if seed % 5 == 4 else "mean"
        try:
            report = optimise(system, objective=objective, **limits)
        except Infeasible as refusal:
            print(f"{seed:3} infeasible: {refusal.facts['field']}")
            continue
        weights, search = [node.weight for node in report.nodes], report.search
        spare = room(system, weights, **limits).min()
        gaps.append(search.objective_value / least(system, limits, objective, search.max_loss, [weights]) - 1)
        print(
            f"{seed:3} {len(weights)} nodes {objective:4} room {spare:8.1e}  above the other search "
            f"{gaps[-1]:8.1e}  evaluations {search.evaluations:3}  converged {search.converged}"
        )
    print(f"{len(gaps)} pools; at worst {max(gaps):.4%} above the independent search")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
