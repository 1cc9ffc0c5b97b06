"""Uses an installed copy as a new user would: `smoke.py PATH_TO_APPORTION`. Standard library only."""

import json
import math
import os
import re
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

# Two like nodes that never fail: each is an M/M/1 queue at half the arrivals, so the mean is 1 / (3 - 1).
SYSTEM = json.dumps({"arrival_rate": 2, "nodes": [{"service_rate": 3}, {"service_rate": 3}]}).encode()
MEAN = 0.5


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def fetch(port, path, body=None):
    without_proxies = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxies.open(f"http://127.0.0.1:{port}{path}", body, timeout=180) as response:
        return response.read()


def check_mean(answer, tolerance=1e-6):
    assert math.isclose(json.loads(answer)["mean_response_time"], MEAN, rel_tol=tolerance), answer


@contextmanager
def serving(command, port, **how):
    """A running service that has solved a system and has served its pages with all their files."""
    with subprocess.Popen(command, **how) as server:
        try:
            deadline = time.monotonic() + 120
            while not is_up(port):
                assert server.poll() is None, "The service ended."
                assert time.monotonic() < deadline, "The service did not start."
                time.sleep(0.2)
            check_mean(fetch(port, "/v1/optimise", SYSTEM))
            for page in ("/", "/docs"):
                assets = re.findall(
                    r'<(?:script|link)[^>]* (?:src|href)="([^":]+)"', fetch(port, page).decode()
                )
                assert assets, f"{page} loads no file of ours."
                for asset in assets:
                    assert fetch(port, "/" + asset.lstrip("/")), asset
            yield
        finally:
            server.terminate()


def is_up(port):
    try:
        fetch(port, "/healthz")
    except OSError:
        return False
    return True


def main(command):
    def run(*arguments):
        return subprocess.run([command, *arguments], input=SYSTEM, stdout=subprocess.PIPE, check=True).stdout

    check_mean(run("optimise", "-", "--json"))
    library = "import json, sys, apportion; print(json.dumps(apportion.evaluate(sys.argv[1]).to_dict()))"
    check_mean(subprocess.check_output([sys.executable, "-c", library, SYSTEM]))
    plot = Path("sweep.png")
    run("sweep", "-", "--start", "1", "--stop", "2", "--plot", plot)
    assert plot.read_bytes().startswith(b"\x89PNG")
    plot.unlink()
    port = free_port()
    settings = {"APPORTION_WORKERS": "1", "APPORTION_LOG_LEVEL": "warning", "XDG_DATA_HOME": str(Path.cwd())}
    settings["APPORTION_PRECOMPILE"] = "false"  # It would still be reading its files as they are uninstalled.
    with serving([command, "serve", "--port", str(port)], port, env=os.environ | settings):
        print(run("--version").decode().strip(), "works.")


if __name__ == "__main__":
    main(sys.argv[1])
