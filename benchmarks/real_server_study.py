"""How well a fit to a real server's log at 40% load predicts its mean response time at 75%.

Three servers that pause and then compute run in turn behind nginx, each on one core: Python with a thread
for each request, gunicorn with four sync workers, and Node.js. Arrivals are Poisson. The capacity is the
throughput with 24 requests always in flight. It takes four minutes, and needs two idle cores.

With `--logs`, the logs are kept in that folder, and those that are already there are used again. `--llm`
names a folder with logs of llama.cpp: llm-30.csv, llm-50.csv and llm-75.csv.
"""

import argparse
import asyncio
import hashlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tests.app.balancers.programs import free_ports
from tests.app.reading.requests.hidden import TIMED_FORMAT, ask

APPS = Path(__file__).parent / "real_servers"
SERVERS = {
    "threads": [sys.executable, str(APPS / "python_app.py"), "{port}"],
    "gunicorn": [
        *(sys.executable, "-m", "gunicorn", "--workers=4", "--bind=127.0.0.1:{port}", "--log-level=error"),
        *(f"--chdir={APPS}", "python_app:application"),
    ],
    "node": ["node", str(APPS / "node_app.js"), "{port}"],
}
# The mean pause and computation, in milliseconds. Both are lognormal, with this sigma.
PAUSE, COMPUTATION, SIGMA = 10, 3, 0.5
# Loads, and the seconds at each.
RUNS = {40: 45, 75: 28}
IN_FLIGHT, TOLERANCE, LLM_CAPACITY = 24, 0.2, 10.9
NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 10000; }}
http {{
    log_format timed '{format}';
    client_body_temp_path a; proxy_temp_path b; fastcgi_temp_path c; uwsgi_temp_path d; scgi_temp_path e;
    upstream app {{ server 127.0.0.1:{backend} max_fails=0; }}
    server {{
        listen 127.0.0.1:{front};
        access_log off;
        location /warm/ {{ proxy_pass http://app/; }}
        location /40/ {{ proxy_pass http://app/; access_log 40.log timed; }}
        location /75/ {{ proxy_pass http://app/; access_log 75.log timed; }}
    }}
}}
"""


class Client:
    def __init__(self, port):
        self.port, self.random = port, np.random.default_rng(0)
        began = time.process_time()
        hashlib.pbkdf2_hmac("sha256", b"word", b"salt", 200_000)
        self.rounds = COMPUTATION / 1000 * 200_000 / (time.process_time() - began)

    async def get(self, label):
        pause, rounds = self.random.lognormal(-(SIGMA**2) / 2, SIGMA, 2) * (PAUSE, self.rounds)
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(f"GET /{label}/{pause:.0f}/{rounds + 1:.0f} HTTP/1.0\r\n\r\n".encode())
        answer = await reader.read()
        writer.close()
        if not answer.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"The server answered {answer[:40]!r}.")

    async def saturate(self, seconds):
        """The throughput."""

        async def repeat():
            count = 0
            while time.monotonic() < began + seconds:
                await self.get("warm")
                count += 1
            return count

        began = time.monotonic()
        return sum(await asyncio.gather(*(repeat() for _ in range(IN_FLIGHT)))) / (time.monotonic() - began)

    async def send(self, label, rate, seconds):
        tasks = []
        for moment in time.monotonic() + np.sort(self.random.uniform(0, seconds, round(rate * seconds))):
            await asyncio.sleep(moment - time.monotonic())
            tasks.append(asyncio.create_task(self.get(label)))
        await asyncio.gather(*tasks)


def record(name, folder):
    """Writes the server's log at each load, and its capacity."""
    folder.mkdir(parents=True, exist_ok=True)
    front, backend = free_ports(2)
    (folder / "nginx.conf").write_text(NGINX.format(format=TIMED_FORMAT, front=front, backend=backend))
    cores = os.sched_getaffinity(0)
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        nginx = ["nginx", "-p", str(folder), "-c", "nginx.conf"]
        for command, port, its_cores in (
            ([word.replace("{port}", str(backend)) for word in SERVERS[name]], backend, {max(cores)}),
            (nginx, front, cores - {max(cores)}),
        ):
            os.sched_setaffinity(0, its_cores)
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
            wait_for(port)
        client = Client(front)
        asyncio.run(client.saturate(1.5))
        capacity = asyncio.run(client.saturate(5))
        for load, seconds in RUNS.items():
            asyncio.run(client.send(load, load / 100 * capacity, seconds))
        if abs((later := asyncio.run(client.saturate(3))) / capacity - 1) > 0.1:
            print(f"The machine is not steady: {name} took {capacity:.0f}/s before, and {later:.0f}/s after.")
    (folder / "capacity").write_text(str(capacity))


def wait_for(port):
    for _ in range(200):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise RuntimeError(f"Nothing listens on port {port}.")


def compare(name, quiet, busy, capacity, **options):
    """Prints a row, and says whether the prediction is close or inside the measurement's interval."""
    fit, measured = ask("fit", quiet, **options), ask("fit", busy, **options)["check"]
    mean, half_width = measured["log"]["mean_response_time"], measured["log"]["half_width_95"]
    [node] = fit["check"]["nodes"]
    predicted = np.inf
    if measured["arrival_rate"] < node["capacity"]:
        system = json.dumps(fit["system"] | {"arrival_rate": measured["arrival_rate"], "load_profile": None})
        predicted = ask("simulate", system, precision=0.02)["mean_response_time"]
    low, high = node["capacity_range"]
    print(
        f"| {name} | {node['model']} | {capacity:.3g} | {node['capacity']:.3g} ({node['capacity_basis']}) "
        f"| {low:.3g} to {high or np.inf:.3g} | {1000 * mean:.1f} ± {1000 * half_width:.1f} "
        f"| {1000 * predicted:.1f} | {predicted / mean - 1:+.0%} |",
        flush=True,
    )
    return abs(predicted - mean) <= max(TOLERANCE * mean, half_width)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path)
    parser.add_argument("--llm", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folders = {name: (given.logs or Path(temporary)).resolve() / name for name in SERVERS}
        for name, folder in folders.items():
            if not (folder / "capacity").exists():
                record(name, folder)
        print(
            "| Server | Fitted as | Capacity, /s | Fitted | Its range | Mean at 75%, ms | Predicted | Error |"
        )
        print("|---|---|---|---|---|---|---|---|")
        results = [
            compare(
                name,
                folder / "40.log",
                folder / "75.log",
                float((folder / "capacity").read_text()),
                log_format=TIMED_FORMAT,
            )
            for name, folder in folders.items()
        ]
    for load in (30, 50) if given.llm else ():
        logs = (given.llm / f"llm-{each}.csv" for each in (load, 75))
        compare(f"llama.cpp, from {load}%", *logs, LLM_CAPACITY)
    return all(results)


if __name__ == "__main__":
    raise SystemExit(not main())
