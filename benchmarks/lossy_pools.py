"""How far `reduced` is from `exact` on seeded pools with many servers, limits and lossy failures."""

import numpy as np

from tests.solver.pool.lossy_pools import errors, random_lossy_pool

POOLS = 24


def main() -> None:
    table = np.array([errors(random_lossy_pool(seed, 5 + seed % 2)) for seed in range(POOLS)])
    print(f"| Error over {POOLS} pools | Median | Worst | Target |\n|---|---|---|---|")
    for name, column in zip(("Mean response time", "Loss probability", "p99"), table.T, strict=True):
        print(f"| {name} | {np.median(column):.1e} | {column.max():.1e} | at most 1e-2 |")


if __name__ == "__main__":
    main()
