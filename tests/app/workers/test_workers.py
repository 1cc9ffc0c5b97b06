"""What becomes of work, and of everyone else's, when things go wrong round a real server process."""

import json
import subprocess
import sys
from contextlib import suppress

import httpx
import psutil
import pytest

from tests.app.api.asking import ENDLESS, SINGLE, STREAM, answer, problem, streaming, varied_pool
from tests.app.api.logs import NGINX, access_log
from tests.server import PATIENCE_SECONDS, ROOT, eventually, has_ended, running_server

BUSY, WAITING = "apportion_workers_busy", "apportion_requests_waiting"


def assert_still_answers(server):
    assert answer(server.client.post("/v1/evaluate", json=SINGLE))["mean_response_time"] == pytest.approx(0.5)


@pytest.fixture(scope="module")
def lone(tmp_path_factory):
    """One worker, one place in the line and no cache, beside a package that could shadow ours."""
    directory = tmp_path_factory.mktemp("lone")
    (directory / "app.py").write_text("raise SystemExit")
    with running_server(directory, max_waiting=1, cache_bytes=0) as server:
        yield server


def test_a_worker_killed_mid_solve_costs_only_its_own_request(lone, background):
    doomed = background(lone.client.post, **ENDLESS)
    eventually(lambda: lone.metric(BUSY) == 1)
    [worker] = lone.workers()
    used = worker.cpu_times().user
    eventually(lambda: worker.cpu_times().user > used + 0.05)
    behind = background(assert_still_answers, lone)
    eventually(lambda: lone.metric(WAITING) == 1)
    worker.kill()
    assert "died" in problem(doomed.result(), 503, "busy")["detail"]
    behind.result()


def test_a_worker_killed_while_idle_costs_nothing(lone):
    assert_still_answers(lone)
    lone.workers()[0].kill()
    assert_still_answers(lone)


def test_a_full_server_refuses_work_but_answers_probes_and_a_disconnect_frees_it(lone, background):
    with streaming(lone, **ENDLESS):
        eventually(lambda: lone.metric(BUSY) == 1)
        [worker] = lone.workers()
        with pytest.raises(httpx.ReadTimeout):
            lone.client.post("/v1/evaluate", json=SINGLE, timeout=0.2)
        eventually(lambda: lone.metric(WAITING) == 0)
        behind = background(assert_still_answers, lone)
        eventually(lambda: lone.metric(WAITING) == 1)
        refused = lone.client.post("/v1/evaluate", json=SINGLE)
        problem(refused, 503, "busy")
        assert refused.headers["retry-after"] == "1"
        assert answer(lone.client.get("/healthz")) == answer(lone.client.get("/readyz")) == {"status": "ok"}
    behind.result()
    assert has_ended(worker)


def test_a_disconnect_stops_work_that_is_not_streamed(lone):
    assert_still_answers(lone)
    [worker] = lone.workers()
    with pytest.raises(httpx.ReadTimeout):
        lone.client.post(**ENDLESS, timeout=1)
    eventually(lambda: has_ended(worker))


def test_workers_get_the_threads_that_were_set(lone):
    assert_still_answers(lone)
    assert lone.workers()[0].environ()["OMP_NUM_THREADS"] == "1"


def test_the_metrics_have_the_workers_memory_and_keep_a_replaced_workers_time(lone):
    assert_still_answers(lone)
    [worker] = lone.workers()
    memory = lone.metric("apportion_workers_resident_memory_bytes")
    assert memory == pytest.approx(worker.memory_info().rss, rel=0.1)
    before = lone.metric("apportion_workers_cpu_seconds_total")
    worker.kill()
    assert_still_answers(lone)
    [successor] = lone.workers()
    used = sum(successor.cpu_times()[:2])
    assert lone.metric("apportion_workers_cpu_seconds_total") >= before + used - 0.05  # Clock ticks.


def test_the_deadline_stops_the_work(tmp_path, background):
    with running_server(tmp_path, deadline=1) as server:
        [worker] = server.workers()
        # On a busy machine the deadline may come before the first line of progress.
        streamed = server.client.post(**ENDLESS, headers=STREAM)
        assert json.loads(streamed.text.splitlines()[-1])["code"] == "timeout"
        eventually(lambda: has_ended(worker))
        [successor] = eventually(server.workers)
        successor.suspend()  # So that even a quick question cannot be answered.
        files = {"requests": access_log(), "config": NGINX}
        questions = [ENDLESS, *({"url": f"/v1/{route}", "files": files} for route in ("fit", "recommend"))]
        for asked in [background(server.client.post, **question) for question in questions]:
            problem(asked.result(), 504, "timeout")
        with suppress(psutil.NoSuchProcess):
            successor.resume()


def test_sigterm_lets_running_work_finish(tmp_path):
    with running_server(tmp_path, drain=100) as server:
        [worker] = server.workers()
        with streaming(server, url="/v1/optimise?method=exact", json=varied_pool(7)) as lines:
            worker.suspend()
            server.process.terminate()
            worker.terminate()
            eventually(lambda: any(line["message"] == "Draining" for line in server.log()))
            with pytest.raises(httpx.ConnectError):
                server.client.get("/healthz")
            worker.resume()
            assert list(lines)[-1]["search"]["converged"]
        assert server.process.wait(60) == 0
        assert has_ended(worker)


def test_work_that_outlasts_the_drain_is_told_to_try_again(tmp_path):
    with running_server(tmp_path, drain=0.2) as server:
        with streaming(server, **ENDLESS) as lines:
            server.process.terminate()
            assert list(lines)[-1]["code"] == "busy"
        assert server.process.wait(60) == 0
    assert "Traceback" not in server.log_path.read_text()


def test_a_busy_worker_does_not_outlive_a_killed_server(tmp_path):
    with running_server(tmp_path) as server, streaming(server, **ENDLESS):
        [worker] = server.workers()
        server.process.kill()
        eventually(lambda: has_ended(worker))


def test_a_worker_ends_with_a_server_that_is_not_its_parent():
    """As on Windows, where a launcher stands between them and an orphan's parent id never changes."""
    busy = "import sys, time; from app.workers.lifeline import end_with; end_with(int(sys.argv[1]))"
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as server:
        command = [sys.executable, "-uc", f"{busy}; print(); time.sleep(1000)", str(server.pid)]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as worker:
            try:
                worker.stdout.readline()
                assert worker.poll() is None
                server.kill()
                assert worker.wait(PATIENCE_SECONDS) == 0
            finally:
                worker.kill()


def test_compiling_starts_with_the_server_holds_up_no_request_and_ends_with_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    with running_server(tmp_path, precompile=True) as server:
        [worker] = server.workers()
        [compiler] = eventually(worker.children)
        eventually(lambda: compiler.nice() > psutil.Process().nice() or compiler.nice() == 19)
        compiler.suspend()
        assert_still_answers(server)
        compiler.resume()
    eventually(lambda: has_ended(compiler))


def test_precompiling_reaches_every_compiled_entry_point():
    uncompiled = """
import importlib, os, pathlib, numba
from app.workers import precompile
precompile.main(os.getppid())
for path in pathlib.Path("solver").rglob("*.py"):
    if "\\n@entry_point" in path.read_text():
        module = importlib.import_module(".".join(path.with_suffix("").parts))
        for name, each in vars(module).items():
            if isinstance(each, numba.core.dispatcher.Dispatcher) and each.targetoptions.get("nogil"):
                print(name, bool(each.signatures))
"""
    done = subprocess.run([sys.executable, "-c", uncompiled], cwd=ROOT, capture_output=True, text=True)
    assert set(done.stdout.split()[1::2]) == {"True"}, done.stdout + done.stderr
