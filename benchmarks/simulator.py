"""The simulator on one thread: its speed beside LINE and Ciw, and by kind of pool; its memory."""

import argparse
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
LOAD = 0.7
# Enough that starting up is a small part of either's time.
JOBS, PEER_JOBS = 15_000_000, 2_000_000
# A comparison that misses its target gets more turns, since three may all fall in a busy spell.
TURNS, MOST_TURNS = 3, 12
# Each rule, and LINE's name for it. There, first_free on equal nodes is one queue with several servers.
RULES = [
    ("random", "nginx", "RAND"),
    ("round_robin", "nginx", "RROBIN"),
    ("least_connections", "nginx", "JSQ"),
    ("least_connections", "haproxy", "JSQ"),
    ("two_choices", "nginx", "SQ"),
    ("two_choices", "haproxy", "SQ"),
    ("least_connections", "envoy", "SQ"),
    ("first_free", "haproxy", None),
]
# A name, the slots and the curve that give a node the same capacity, and a rule.
SHARING = [
    ("4 cores", 4, {"cores": 4}, "random"),
    ("4 cores", 4, {"cores": 4}, "least_connections"),
    ("batches of up to 64", 16, {"servers": 64, "slowdown": {8: 1.2, 64: 4}}, "two_choices"),
]

# The jobs simulated, and their mean response time.
Outcome = tuple[float, float]


def ours(system: System, jobs: int) -> Outcome:
    report = simulate(system, precision=1e-9, percentiles=(99,), max_jobs=jobs)
    assert report.run is not None
    return report.run.jobs, report.mean_response_time


def equal_nodes(count: int) -> System:
    return System.pool(LOAD * count, [Node(str(index), 1) for index in range(count)])


def mixed_nodes(count: int) -> System:
    speeds = np.linspace(50, 150, count).tolist()
    nodes = [Node(str(index), speed, 0.01, 0.2, weight=speed) for index, speed in enumerate(speeds)]
    return System.pool(LOAD * sum(speeds), nodes)


def ldes(system: System, strategy: str | None, jobs: int) -> Outcome:
    import line_solver as line

    # Without its bundled engine, LINE would fetch one from the internet.
    if line.SolverLDES._get_ldes_native_path() is None:
        raise SystemExit("LINE's bundled LDES engine is not built for this machine.")
    model, nodes = line.Network("pool"), system.nodes if strategy else system.nodes[:1]
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queues = [line.Queue(model, f"node {node.name}", line.SchedStrategy.FCFS) for node in nodes]
    job = line.OpenClass(model, "job")
    source.set_arrival(job, line.Exp(system.arrival_rate))
    routes = model.init_routing_matrix()
    for queue, node in zip(queues, nodes, strict=True):
        queue.set_service(job, line.Exp(node.service_rate))
        queue.set_number_of_servers(len(system.nodes) // len(nodes))
        if node.fails:
            queue.set_breakdown(line.Exp(node.failure_rate), line.Exp(node.repair_rate))
        routes.set(job, job, source, queue, 1 / len(queues))
        routes.set(job, job, queue, sink, 1.0)
    model.link(routes)
    if strategy not in (None, "RAND"):
        source.set_routing(job, line.RoutingStrategy[strategy], *[2] * (strategy == "SQ"))
    # Its `samples` are service completions.
    solver = line.SolverLDES(model, samples=jobs, seed=1, numthreads=1, verbose=False)
    with redirect_stdout(None):
        return jobs, float(np.sum(solver.getAvgQLen())) / system.arrival_rate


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


def timed(system: System, jobs: int = JOBS) -> Callable[[], Outcome]:
    return partial(speed, partial(ours, system), jobs)


def in_turns(first: Callable[[], Outcome], second: Callable[[], Outcome]) -> np.ndarray:
    """Each one's best speed, since other work on the machine can only slow it; and its seeded mean."""
    return np.max([(first(), second()) for _ in range(TURNS)], axis=0)


def compare(name: str, system: System, peer: Callable[[int], Outcome], jobs: int, target: int) -> bool:
    best = np.zeros((2, 2))
    for _ in range(MOST_TURNS // TURNS):
        best = np.maximum(best, in_turns(timed(system), partial(speed, peer, jobs)))
        (own, own_mean), (rate, mean) = best
        if own / rate >= target:
            break
    cells = f"{own:,.0f} | {rate:,.0f} | {own_mean:.4g} and {mean:.4g} | {own / rate:,.1f} | {target}"
    print(f"| {name} | {cells} |", flush=True)
    return own / rate >= target


def against_peers() -> bool:
    print("| System and peer | Our jobs a second | The peer's | The two means | Ours is faster by | Target |")
    print("|---|---|---|---|---|---|")
    met = compare("3 failing nodes, Ciw", THREE_NODES, ciw, 20_000, 200)
    met &= compare("3 failing nodes, LINE", THREE_NODES, partial(ldes, THREE_NODES, "RAND"), PEER_JOBS, 5)
    for dispatch, balancer, strategy in RULES:
        system = equal_nodes(10).with_pool_fields(dispatch=dispatch, balancer=balancer)
        name = f"10 nodes, {dispatch} ({balancer}), LINE"
        met &= compare(name, system, partial(ldes, system, strategy), PEER_JOBS, 5)
    return met


def against_size() -> bool:
    met = True
    print("\n| Rule | Jobs a second at 10 nodes | At 1,000 | A job costs more by (target: at most 3) |")
    print("|---|---|---|---|")
    for dispatch, balancer, _ in RULES:
        systems = (
            mixed_nodes(count).with_pool_fields(dispatch=dispatch, balancer=balancer) for count in (10, 1000)
        )
        few, many = in_turns(*map(timed, systems))[:, 0]
        print(f"| {dispatch} ({balancer}) | {few:,.0f} | {many:,.0f} | {few / many:.2f} |", flush=True)
        met &= few / many <= 3
    return met


def against_slots() -> bool:
    print("\n| 10 nodes | Jobs a second in slots | Sharing | A job costs more by (target: at most 2) |")
    print("|---|---|---|---|")
    met = True
    for name, servers, sharing, dispatch in SHARING:
        slotted, shared = (
            System.pool(LOAD * 10 * servers, [Node(str(index), 1, **fields) for index in range(10)])
            for fields in ({"servers": servers}, sharing)
        )
        runs = (timed(each.with_pool_fields(dispatch=dispatch), JOBS // 3) for each in (slotted, shared))
        in_slots, rate = in_turns(*runs)[:, 0]
        print(f"| {name}, {dispatch} | {in_slots:,.0f} | {rate:,.0f} | {in_slots / rate:.2f} |", flush=True)
        met &= in_slots / rate <= 2
    return met


def memory() -> bool:
    short, long = (in_fresh_process(partial(ours, THREE_NODES, jobs))[1] for jobs in (10**6, 10**8))
    print(
        f"Peak memory: {short:.0f} MB for 1 million jobs and {long:.0f} MB for 100 million, "
        f"a ratio of {long / short:.2f} (target: at most 1.1).\n"
    )
    return long / short <= 1.1


# Memory comes before the peers are loaded: a child process inherits its parent's peak.
PARTS = {"memory": memory, "peers": against_peers, "size": against_size, "slots": against_slots}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, help="all by default")
    chosen = parser.parse_args().part
    missed = [name for name, part in PARTS.items() if chosen in (None, name) and not part()]
    raise SystemExit(f"Missed a target in: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
