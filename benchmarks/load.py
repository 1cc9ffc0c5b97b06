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
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from random import Random
from typing import Any

import psutil

from app.cores import usable_cores
from app.settings import MEGABYTE
from benchmarks.load_questions import (
    Editing,
    Fitting,
    Optimisation,
    OptimisationWithIncidents,
    Question,
    Recommendation,
    Sizing,
)
from tests.server import Server, running_server

CLIENTS = 32
ROUNDS = 10
# Questions come in runs of this many of one kind, and the library answers the first of each run.
SAMPLING = 5
# Runs of each kind in every thousand requests. A recommendation costs as much as dozens of optimisations.
MIX: dict[type[Question], int] = {
    Optimisation: 184,
    OptimisationWithIncidents: 8,
    Fitting: 4,
    Recommendation: 1,
    Editing: 1,
    Sizing: 2,
}
Request = tuple[str, bytes, dict[str, str]]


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


def mixed_questions(count: int) -> list[Question]:
    kinds = [kind for kind, runs in MIX.items() for _ in range(runs)]
    Random(0).shuffle(kinds)
    return [kinds[seed // SAMPLING % len(kinds)](seed) for seed in range(count)]


def ask_library(question: Question) -> float:
    return question.ask_library()


def is_right(question: Question, body: bytes, expected: float | None) -> bool:
    answer = json.loads(body)
    agrees = expected is None or math.isclose(question.figure(answer), expected, rel_tol=1e-9)
    return agrees and question.is_right(answer)


def ask_all(server: Server, requests: list[Request]) -> list[tuple[int, bytes]]:
    replies: list[Any] = [None] * len(requests)
    remaining, lock = iter(enumerate(requests)), threading.Lock()

    def client(_: int) -> None:
        address = server.url.removeprefix("http://")
        with closing(http.client.HTTPConnection(address, timeout=900)) as connection:
            while True:
                with lock:
                    index, request = next(remaining, (0, None))
                if request is None:
                    return
                connection.request("POST", *request)
                response = connection.getresponse()
                replies[index] = response.status, response.read()

    with ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(client, range(CLIENTS)))
    return replies


def megabytes(server: Server) -> float:
    processes = [psutil.Process(server.process.pid), *server.workers()]
    return sum(process.memory_info().rss for process in processes) / MEGABYTE


def main(count: int) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cores, questions = usable_cores(), mixed_questions(count)
    requests = [question.request() for question in questions]
    # Enough of each kind for every process to load what that kind needs.
    warm_up = [kind(count + seed) for kind in MIX for seed in range(2 * cores)]
    direct, served = Cost(), Cost()
    expected: dict[Question, float] = {}
    replies: list[tuple[int, bytes]] = []
    memory = []
    with (
        tempfile.TemporaryDirectory() as directory,
        # A cache that fills in the first round, so that any later growth is a leak.
        running_server(directory, workers=cores, cache_bytes=MEGABYTE // 2) as server,
        ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as library,
    ):
        list(library.map(ask_library, warm_up))
        ask_all(server, [question.request() for question in warm_up])
        # The two take turns, so that a change in the machine's speed touches both.
        size = SAMPLING * math.ceil(count / ROUNDS / SAMPLING)
        for start in range(0, count, size):
            with direct.measuring():
                sample = questions[start : start + size : SAMPLING]
                expected |= zip(sample, library.map(ask_library, sample), strict=True)
            with served.measuring():
                replies += ask_all(server, requests[start : start + size])
            memory.append(megabytes(server))
            print(f"{len(replies):,} answered, {memory[-1]:.0f} MB", file=sys.stderr)
        cache_hits = server.metric("apportion_cache_hits_total")
        restarts = server.metric("apportion_worker_restarts_total")

    verdicts: Counter[tuple[str, str]] = Counter()
    for question, (status, body) in zip(questions, replies, strict=True):
        right = status == 200 and is_right(question, body, expected.get(question))
        verdicts[question.title, "right" if right else "503" if status == 503 else "wrong"] += 1
    print(f"{count:,} different requests, {CLIENTS} clients, {cores} cores\n")
    print("| Request | Right | 503 | Wrong |\n|---|---|---|---|")
    for kind in MIX:
        counts = " | ".join(f"{verdicts[kind.title, each]:,}" for each in ("right", "503", "wrong"))
        print(f"| {kind.title} | {counts} |")
    answered = sum(verdicts[kind.title, "right"] for kind in MIX)
    print("\n| Measure | Library | Service | Ratio |\n|---|---|---|---|")
    for name, alone, together in (
        ("Answers a second", direct.seconds, served.seconds),
        ("Answers a processor second", direct.processor_seconds, served.processor_seconds),
    ):
        theirs, ours = len(expected) / alone, answered / together
        print(f"| {name} | {theirs:.1f} | {ours:.1f} | {ours / theirs:.2f} |")
    growth = f"{memory[0]:.0f} to {memory[-1]:.0f} | {memory[-1] / memory[0]:.2f}"
    print(f"| Memory in MB, first round to last | | {growth} |")
    if cache_hits or restarts or any(verdict == "wrong" for _, verdict in verdicts):
        sys.exit(f"Some answers were wrong, or cached ({cache_hits:.0f}), or a worker died ({restarts:.0f}).")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5_000)
