"""Fills Numba's cache as the server starts, so that the first user's answer does not wait for a compiler.

It is a process of its own. A worker would keep requests waiting, and would lose its work to a deadline.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from app.operations import OPERATIONS, Context
from app.workers.lifeline import end_with
from solver.errors import ApportionError

NODES = '[{"service_rate": 3, "mttf": 10, "mttr": 1}, {"service_rate": 2, "mttf": 20, "mttr": 1}]'
POOL = f'{{"arrival_rate": 1, "nodes": {NODES}}}'
PIPELINE = f'{{"arrival_rate": 1, "stages": [{{"nodes": {NODES}}}, {{"nodes": {NODES}}}]}}'
# One question for each compiled entry point, the most used first.
QUESTIONS = (("simulate", {"precision": 0.5}, POOL), ("evaluate", {"method": "backlog"}, PIPELINE))
NICENESS = 10


def start(server_id: int) -> None:
    """Returns at once."""
    command = [sys.executable, "-P", "-m", "app.workers.precompile", str(server_id)]
    with suppress(OSError):  # Requests will compile what they need.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        threading.Thread(target=process.wait, daemon=True).start()


def main(server_id: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    end_with(server_id)
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    for name, options, system in QUESTIONS:
        with suppress(ApportionError):
            OPERATIONS[name].run(system.encode(), OPERATIONS[name].options.parse(options), Context())


if __name__ == "__main__":
    main(int(sys.argv[1]))
