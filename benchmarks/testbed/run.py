"""One run: every set-up at once, each with a balancer and backends of its own."""

import gc
import itertools
import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import psutil

from benchmarks.testbed.backend import Backend
from benchmarks.testbed.client import Client
from benchmarks.testbed.loop import Loop
from benchmarks.testbed.workload import WARM_UP, workloads
from solver.system import Node
from tests.app.balancers.programs import running

# The clock while the balancers start, so that no job or outage is due yet.
_LONG_BEFORE = -100_000
# After the last job. The balancers give up on a job sooner.
_LONGEST_DRAIN = 65
_OPEN_FILES = 10_000


@dataclass(frozen=True)
class Sample:
    """One set-up's jobs, warm-up apart."""

    times: np.ndarray
    """NaN for a job that was lost."""
    batches: np.ndarray
    """The batch that each job arrived in, numbered from 0."""
    tries: np.ndarray
    """How many reached each node, warm-up included."""


@dataclass(frozen=True)
class Run:
    samples: list[Sample]
    overhead: np.ndarray
    """What each job of the control took beyond its work. It has no balancer and no queue."""
    lateness: np.ndarray
    """Of every timer."""
    cores: float
    """In use on average, by this process and the balancers."""


def measure(set_ups, seconds, seed):
    """Takes `seconds`, a multiple of `workload.CYCLE`, and some more to start, warm up and drain."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(_OPEN_FILES, hard)), hard))
    loop, random = Loop(_LONG_BEFORE), np.random.default_rng(seed)
    loads = {each.pool.name: workloads(each.pool, seconds, seed) for each in set_ups}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(loop.close_all)

        def start(set_up, workload):
            # Were a job due everywhere at once, the set-ups served last would seem slower.
            offset = random.random()
            backends = list(_backends(loop, set_up.pool, workload, offset))
            text = set_up.exported([backend.port for backend in backends])
            balancer = _meanwhile(loop, stack.enter_context, running(set_up.program, text, folder))
            return Client(loop, balancer.port, workload, offset), backends

        copies = [[start(each, workload) for workload in loads[each.pool.name]] for each in set_ups]
        plain, alone = loads[set_ups[0].pool.name][0], Node("control", 10, servers=1_000)
        control = Client(loop, Backend(loop, alone).port, plain, 0.0)
        cores = _drive(loop, [control, *(client for client, _ in itertools.chain(*copies))], seconds)
    samples = [
        _sample(each.pool, loads[each.pool.name], its, seconds)
        for each, its in zip(set_ups, copies, strict=True)
    ]
    return Run(samples, control.times - plain.work / alone.service_rate, np.array(loop.lateness), cores)


def _backends(loop, pool, workload, offset):
    for node in pool.system.nodes:
        outages = [(start + offset, end + offset) for start, end in workload.outages[node.name]]
        yield Backend(loop, node, pool.faults.get(node.name), outages)


def _meanwhile(loop, function, *arguments):
    """Calls it in another thread, as the backends must answer checks before Envoy will listen."""
    with ThreadPoolExecutor(1) as executor:
        future = executor.submit(function, *arguments)
        while not future.done():
            loop.run_until(loop.now() + 0.01)
        return future.result()


def _drive(loop, clients, seconds):
    """Returns the cores that it kept busy."""
    processes = [psutil.Process(), *psutil.Process().children()]

    def spent():
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    before, began = spent(), time.monotonic()
    gc.disable()  # A full collection would stall every set-up.
    try:
        loop.set_clock(-WARM_UP)
        for end in range(seconds + 2, seconds + _LONGEST_DRAIN):
            loop.run_until(end)
            if not any(client.waiting for client in clients):
                break
    finally:
        gc.enable()
    return (spent() - before) / (time.monotonic() - began)


def _sample(pool, loads, copies, seconds):
    times, batches = [], []
    for copy, (workload, (client, _)) in enumerate(zip(loads, copies, strict=True)):
        counted = workload.arrivals >= 0
        times.append(client.times[counted])
        batches.append((copy * seconds + workload.arrivals[counted]) // pool.batch)
    tries = np.sum([[backend.tries for backend in backends] for _, backends in copies], axis=0)
    return Sample(np.concatenate(times), np.concatenate(batches).astype(int), tries)
