"""The simulator's speed beside LINE's LDES and Ciw, on one thread, and its memory against run length."""

import os
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial

import numpy as np

from benchmarks.timing import in_fresh_process
from solver.simulation import simulate
from solver.system import Node, System

# Thomas's figure 4.2 under `fixed`, which the peers can express. The exact mean response time is 0.04502.
THREE_NODES = System.pool(
    200, [Node("a", 150, 20, 50), Node("b", 170, 30, 50), Node("c", 190, 40, 50)], "fixed"
)
MANY_SERVERS = System.pool(900, [Node(str(index), 1, 0.001, 0.1, servers=64) for index in range(20)])
MANY_NODES = System.pool(
    65_000, [Node(str(index), 50 + index / 10, 0.01, 0.2, weight=50 + index / 10) for index in range(1000)]
)

# The jobs simulated, and their mean response time.
Outcome = tuple[float, float]


def ours(system: System, jobs: int) -> Outcome:
    report = simulate(system, precision=1e-9, percentiles=(99,), max_jobs=jobs)
    assert report.run is not None
    return report.run.jobs, report.mean_response_time


def ldes(jobs: int) -> Outcome:
    import line_solver as line

    # Without its bundled engine, LINE would fetch one from the internet.
    if line.SolverLDES._get_ldes_native_path() is None:
        raise SystemExit("LINE's bundled LDES engine is not built for this machine.")
    model = line.Network("pool")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = [line.Queue(model, node.name, line.SchedStrategy.FCFS) for node in THREE_NODES.nodes]
    job = line.OpenClass(model, "job")
    source.set_arrival(job, line.Exp(THREE_NODES.arrival_rate))
    routes = model.init_routing_matrix()
    for queue, node in zip(queues, THREE_NODES.nodes, strict=True):
        queue.set_service(job, line.Exp(node.service_rate))
        queue.set_breakdown(line.Exp(node.failure_rate), line.Exp(node.repair_rate))
        routes.set(job, job, source, queue, 1 / len(queues))
        routes.set(job, job, queue, sink, 1.0)
    model.link(routes)
    # Its `samples` are service completions.
    solver = line.SolverLDES(model, samples=jobs, seed=1, numthreads=1, verbose=False)
    with redirect_stdout(None):
        return jobs, float(np.sum(solver.getAvgQLen())) / THREE_NODES.arrival_rate


def ciw(jobs: int) -> Outcome:
    """Ciw has no breakdowns, so each server works a schedule of random shifts."""
    import ciw

    random, horizon = np.random.default_rng(1), jobs / THREE_NODES.arrival_rate
    schedules = []
    for node in THREE_NODES.nodes:
        cycles = int(1.1 * horizon * node.failure_rate * node.availability)
        shifts = random.exponential([1 / node.failure_rate, 1 / node.repair_rate], (cycles, 2))
        schedules.append(ciw.Schedule([1, 0] * cycles, shifts.cumsum().tolist(), preemption="resume"))
    ciw.seed(1)
    run = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(THREE_NODES.arrival_rate / 3) for _ in schedules],
            service_distributions=[ciw.dists.Exponential(node.service_rate) for node in THREE_NODES.nodes],
            number_of_servers=schedules,
            routing=np.zeros((3, 3)).tolist(),
        )
    )
    run.simulate_until_max_time(horizon)
    records = run.get_all_records(only=["service"])
    return len(records), float(np.mean([record.exit_date - record.arrival_date for record in records]))


def speed(run: Callable[[int], Outcome], jobs: int) -> tuple[float, float]:
    """Jobs per second of processor time, child processes included, and the mean response time."""
    run(jobs // 100)
    before = sum(os.times()[:4])
    done, mean = run(jobs)
    return done / (sum(os.times()[:4]) - before), mean


def main() -> None:
    own, mean = speed(partial(ours, THREE_NODES), 60_000_000)
    # Before the peers are loaded: a child process inherits its parent's peak.
    short, long = (in_fresh_process(partial(ours, THREE_NODES, jobs))[1] for jobs in (10**6, 10**8))
    print("| Simulator | System | Jobs a second | Mean response time | Ours is faster by | Target |")
    print("|---|---|---|---|---|---|")
    print(f"| Apportion | 3 nodes | {own:,.0f} | {mean:.4f} | | |")
    for name, peer, jobs, target in (("LINE LDES", ldes, 5_000_000, 3), ("Ciw", ciw, 50_000, 200)):
        rate, mean = speed(peer, jobs)
        print(f"| {name} | 3 nodes | {rate:,.0f} | {mean:.4f} | {own / rate:,.1f} | {target} |")
    for name, system in (("20 nodes of 64 servers", MANY_SERVERS), ("1,000 nodes", MANY_NODES)):
        rate, mean = speed(partial(ours, system), 30_000_000)
        print(f"| Apportion | {name} | {rate:,.0f} | {mean:.4f} | | |")
    print(
        f"\nPeak memory: {short:.0f} MB for 1 million jobs and {long:.0f} MB for 100 million, "
        f"a ratio of {long / short:.2f} (target: flat)."
    )


if __name__ == "__main__":
    main()
