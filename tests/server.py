"""A real server process for tests and benchmarks.

with running_server(tmp_path, api_key="secret") as server:
    server.client.get("/healthz")  # or server.url
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

ROOT = Path(__file__).parents[1]
SERVE = "from app.api import serve; from app.settings import Settings; serve(Settings())"
PATIENCE_SECONDS = 120


def eventually(condition):
    """The condition's first true value. The patience only keeps a failing test from hanging."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "The condition never held."
        time.sleep(0.02)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    def __init__(self, process, log_path):
        self.process = process
        self.log_path = log_path
        self.url = eventually(self._announced_url)
        self.client = httpx.Client(base_url=self.url, timeout=PATIENCE_SECONDS, trust_env=False)

    def _announced_url(self):
        assert self.process.poll() is None, self.log_path.read_text()
        return next((line["url"] for line in self.log() if "url" in line), None)

    def log(self):
        whole_lines = self.log_path.read_text().split("\n")[:-1]
        return [json.loads(line) for line in whole_lines if line.startswith("{")]

    def workers(self):
        return [child for child in psutil.Process(self.process.pid).children() if not has_ended(child)]

    def spooled(self):
        return list(self.log_path.parent.glob("apportion-uploads-*/*"))

    def metric(self, name):
        lines = self.client.get("/metrics").text.splitlines()
        return float(next(line for line in lines if line.startswith(f"{name} ")).split()[1])


@contextmanager
def running_server(directory, *, prelude="", **settings):
    """`settings` are those of `app.settings`; `prelude` is Python to run before serving."""
    chosen = {
        "port": 0,
        "workers": 1,
        "blas_threads": 1,
        "precompile": False,
        "database_url": f"sqlite:///{directory}/saved.sqlite3",
    }
    environment = {name: value for name, value in os.environ.items() if not name.startswith("APPORTION_")}
    environment |= {f"APPORTION_{name.upper()}": str(value) for name, value in (chosen | settings).items()}
    log_path = Path(directory) / f"server-{time.monotonic_ns()}.log"
    with log_path.open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"{prelude}\n{SERVE}"],
            cwd=directory,
            env=environment | {"PYTHONPATH": str(ROOT), "TMPDIR": str(directory)},
            stdout=log,
            stderr=log,
        )
    try:
        server = Server(process, log_path)
        with server.client:
            yield server
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()
        process.wait()
