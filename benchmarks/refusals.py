"""What it costs the service to refuse a question beyond a limit, beside reading the largest that it takes.

A refusal should come before the work, so none should cost much more than that reading.

python -m benchmarks.refusals
"""

import json
import tempfile
from typing import Any

import psutil

from solver.system import MAX_NODES
from tests.app.api.asking import varied_pool
from tests.app.api.oversized import OVERSIZED
from tests.server import Server, running_server


def processor_seconds(server: Server) -> float:
    processes = [psutil.Process(server.process.pid), *server.workers()]
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def cost(server: Server, path: str, body: Any) -> tuple[int, float]:
    """The status, and the processor seconds of the server and its worker."""
    before = processor_seconds(server)
    status = server.client.post(f"/v1/{path}", content=body).status_code
    return status, processor_seconds(server) - before


def main() -> None:
    with tempfile.TemporaryDirectory() as directory, running_server(directory) as server:
        status, baseline = cost(server, "read", json.dumps(varied_pool(MAX_NODES)))
        assert status == 200
        print(f"Reading {MAX_NODES:,} nodes takes {baseline:.2f} processor seconds.\n")
        print("| Too large | Status | Processor seconds | Ratio to that reading |\n|---|---|---|---|")
        for name, (path, make_body) in OVERSIZED.items():
            status, seconds = cost(server, path, make_body())
            print(f"| {name} | {status} | {seconds:.2f} | {seconds / baseline:.1f} |")


if __name__ == "__main__":
    main()
