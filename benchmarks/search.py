"""What the search on simulation and `recommend` cost, in simulations of the same pool to 1%."""

from functools import partial

from benchmarks.timing import timed
from optimise import optimise
from optimise.recommendation import recommend
from solver.simulation import simulate
from tests.optimise.simulated.real_pools import real_pool


def main():
    simulate(real_pool(0), precision=0.2)  # Compiles.
    print("| Measure | Processor time | In simulations | Trials | Gain over capacity weights |")
    print("|---|---|---|---|---|")
    for work, size in ((optimise, 8), (optimise, 100), (recommend, 8)):
        system = real_pool(0, size, "least_connections")
        one, _ = timed(partial(simulate, system.with_weights([node.capacity for node in system.nodes])))
        seconds, report = timed(partial(work, system))
        print(
            f"| {work.__name__}, {size} nodes | {seconds:.1f} s | {seconds / one:.1f} | "
            f"{report.search.evaluations} | {report.baselines['capacity'].gain:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
