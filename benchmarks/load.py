"""The service under load on loopback, beside the library called directly on the same cores.

python -m benchmarks.load [REQUESTS]
"""

import http.client
import json
import math
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from app.reading import system_document
from app.settings import MEGABYTE, usable_cores
from optimise.weights import optimise
from solver.evaluation import evaluate
from solver.system import Node, System
from tests.server import Server, running_server

CLIENTS = 32
ROUNDS = 10
WARM_UP = 100
# The library optimises one system in this many.
SAMPLING = 5


@dataclass
class Cost:
    seconds: float = 0.0
    processor_seconds: float = 0.0

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Counts this process and all below it, so the clients' share too."""
        started, used = time.perf_counter(), _processor_seconds()
        yield
        self.seconds += time.perf_counter() - started
        self.processor_seconds += _processor_seconds() - used


def _processor_seconds() -> float:
    this = psutil.Process()
    return sum(sum(process.cpu_times()[:2]) for process in (this, *this.children(recursive=True)))


def five_node_pools(count: int) -> list[System]:
    random = np.random.default_rng(0)
    systems = []
    for _ in range(count):
        rates = random.uniform((50, 0.01, 0.5), (300, 0.2, 5), (5, 3)).tolist()
        nodes = [Node(f"n{index}", *its_rates) for index, its_rates in enumerate(rates)]
        systems.append(System.pool(random.uniform(0.3, 0.85) * sum(node.capacity for node in nodes), nodes))
    return systems


def best_time(system: System) -> float:
    return optimise(system).mean_response_time


def is_right(system: System, body: bytes, best: float | None) -> bool:
    """The time is that of the weights, the search converged, and the library, if asked, found the same."""
    report = json.loads(body)
    at_weights = evaluate(system.with_weights([node["weight"] for node in report["nodes"]]))
    times = (at_weights.mean_response_time, best or at_weights.mean_response_time)
    agrees = all(math.isclose(report["mean_response_time"], each, rel_tol=1e-9) for each in times)
    return agrees and report["search"]["converged"]


def ask_all(server: Server, bodies: list[bytes]) -> list[tuple[int, bytes]]:
    replies: list[Any] = [None] * len(bodies)
    remaining, lock = iter(enumerate(bodies)), threading.Lock()

    def client(_: int) -> None:
        address = server.url.removeprefix("http://")
        with closing(http.client.HTTPConnection(address, timeout=120)) as connection:
            while True:
                with lock:
                    index, body = next(remaining, (None, None))
                if index is None:
                    return
                connection.request("POST", "/v1/optimise", body)
                response = connection.getresponse()
                replies[index] = response.status, response.read()

    with ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(client, range(CLIENTS)))
    return replies


def megabytes(server: Server) -> float:
    processes = [psutil.Process(server.process.pid), *server.workers()]
    return sum(process.memory_info().rss for process in processes) / MEGABYTE


def main(requests: int) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cores, systems = usable_cores(), five_node_pools(WARM_UP + requests)
    bodies = [json.dumps(system_document(system)).encode() for system in systems]
    direct, served = Cost(), Cost()
    best: dict[System, float] = {}
    replies: list[tuple[int, bytes]] = []
    memory = []
    with (
        tempfile.TemporaryDirectory() as directory,
        # A cache that fills in the first round, so that any later growth is a leak.
        running_server(directory, workers=cores, cache_bytes=MEGABYTE // 2) as server,
        ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as library,
    ):
        list(library.map(best_time, systems[:WARM_UP]))
        ask_all(server, bodies[:WARM_UP])
        # The two take turns, so that a change in the machine's speed touches both.
        size = math.ceil(requests / ROUNDS)
        for start in range(WARM_UP, len(systems), size):
            with direct.measuring():
                sample = systems[start : start + size : SAMPLING]
                best |= zip(sample, library.map(best_time, sample), strict=True)
            with served.measuring():
                replies += ask_all(server, bodies[start : start + size])
            memory.append(megabytes(server))
        cache_hits = server.metric("apportion_cache_hits_total")

    refused = sum(status == 503 for status, _ in replies)
    right = sum(
        status == 200 and is_right(system, body, best.get(system))
        for system, (status, body) in zip(systems[WARM_UP:], replies, strict=True)
    )
    wrong = requests - right - refused
    print(f"{requests:,} five-node optimisations, {CLIENTS} clients, {cores} cores\n")
    print("| Measure | Library | Service | Ratio | Target |\n|---|---|---|---|---|")
    for name, alone, together, target in (
        ("Answers a second", direct.seconds, served.seconds, "at least 0.70"),
        ("Answers a processor second", direct.processor_seconds, served.processor_seconds, ""),
    ):
        theirs, ours = len(best) / alone, right / together
        print(f"| {name} | {theirs:.1f} | {ours:.1f} | {ours / theirs:.2f} | {target} |")
    growth = f"{memory[0]:.0f} to {memory[-1]:.0f} | {memory[-1] / memory[0]:.2f}"
    print(f"| Memory in MB, first round to last | | {growth} | at most 1.05 |")
    counts = f"{right:,}, {refused}, {wrong}, {cache_hits:.0f}"
    print(f"| Right, 503, wrong, cached | | {counts} | | none wrong or cached |")
    if wrong or cache_hits:
        sys.exit("Some answers were wrong or came from the cache.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5_000)
