"""Sweeps and simulations give the same answer on one worker, on several, and on a Dask cluster."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from app.operations import OPERATIONS, Context
from app.problems import Busy
from app.workers import executors
from tests.app.api.asking import SINGLE, answer, streaming, varied_pool
from tests.server import PATIENCE_SECONDS, ROOT, eventually, running_server

SWEEP = ("sweep", {"start": 5, "stop": 60, "points": 40, "optimise": True}, varied_pool(4))
SIMULATION = ("simulate", {"seed": 7, "precision": 0.02, "percentiles": "99"}, varied_pool(3))
ENDLESS_SWEEP = {
    "url": "/v1/sweep?start=30&stop=60&points=200&optimise=true&method=exact&search=nelder_mead",
    "json": varied_pool(10),
}


@pytest.fixture(scope="module")
def alone():
    """Each answer from this process, with no executor."""
    return {
        name: OPERATIONS[name].run(
            json.dumps(system).encode(), OPERATIONS[name].options.parse(options), Context()
        )
        for name, options, system in (SWEEP, SIMULATION)
    }


def request(name, options, system):
    return {"url": f"/v1/{name}", "params": options, "json": system}


@pytest.mark.parametrize("question", [SWEEP, SIMULATION], ids=["sweep", "simulation"])
def test_the_local_pool_gives_the_same_answer(client, alone, question):
    assert answer(client.post(**request(*question))) == alone[question[0]]


def test_a_sweep_borrows_idle_workers_gives_way_to_requests_and_stops_everywhere(server):
    def busy():
        return server.metric("apportion_workers_busy")

    with streaming(server, **ENDLESS_SWEEP):
        eventually(lambda: busy() == 2)
        answer(server.client.post("/v1/evaluate?arrival_rate=0.123", json=SINGLE))
    eventually(lambda: busy() == 0)


@contextmanager
def dask_process(directory, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(directory)}
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(directory / "scheduler.json")]
    with subprocess.Popen(command, env=environment, cwd=directory) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def connected(directory, workers):
    from distributed import Client

    with Client(scheduler_file=str(directory / "scheduler.json"), timeout=120) as cluster:
        cluster.wait_for_workers(workers, timeout=120)
        yield cluster


@pytest.mark.slow
def test_a_cluster_gives_the_same_answers_though_a_worker_is_killed_mid_run(tmp_path, alone):
    pytest.importorskip("distributed")
    with ExitStack() as stack:
        stack.enter_context(dask_process(tmp_path, "scheduler", "--port", "0"))
        workers = {
            name: stack.enter_context(
                dask_process(tmp_path, "worker", "--nthreads", "1", "--no-nanny", "--name", name)
            )
            for name in ("doomed", "survivor")
        }
        cluster = stack.enter_context(connected(tmp_path, workers=2))
        addresses = {
            worker["name"]: address for address, worker in cluster.scheduler_info()["workers"].items()
        }
        server = stack.enter_context(running_server(tmp_path, dask_scheduler=cluster.scheduler.address))

        with streaming(server, **request(*SWEEP)) as lines:
            eventually(lambda: cluster.processing()[addresses["doomed"]])
            workers["doomed"].kill()
            assert list(lines)[-1] == alone["sweep"]
        assert answer(server.client.post(**request(*SIMULATION))) == alone["simulate"]

        with streaming(server, **ENDLESS_SWEEP):
            eventually(lambda: any(cluster.processing().values()))
        eventually(lambda: not any(cluster.processing().values()))


@pytest.mark.parametrize("loss", ["worker", "scheduler"])
def test_losing_the_last_worker_or_the_scheduler_mid_run_is_a_reason_to_try_again(
    tmp_path, monkeypatch, background, loss
):
    pytest.importorskip("distributed")
    with (
        dask_process(tmp_path, "scheduler", "--port", "0") as scheduler,
        dask_process(tmp_path, "worker", "--nthreads", "1", "--no-nanny") as worker,
        connected(tmp_path, workers=1) as cluster,
    ):
        # Whichever piece starts first, neither ends: the cluster is lost in the middle of the work.
        results = background(list, executors.DaskExecutor(cluster.scheduler.address)(time.sleep, [1e6, 1e6]))
        eventually(lambda: any(cluster.processing().values()))
        cluster.close()
        monkeypatch.setattr(executors, "PATIENCE_SECONDS", 0.5)
        {"worker": worker, "scheduler": scheduler}[loss].kill()
        with pytest.raises(Busy, match="no worker"):
            results.result(PATIENCE_SECONDS)


def test_an_unreachable_cluster_is_a_reason_to_try_again(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "PATIENCE_SECONDS", 0.2)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        executor = executors.DaskExecutor(f"tcp://127.0.0.1:{not_listening.getsockname()[1]}")
        with pytest.raises(Busy, match="unreachable"):
            list(executor(abs, [-1]))
