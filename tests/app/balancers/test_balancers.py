"""Real nginx and HAProxy, on loopback, run the exported configuration."""

import os
import re
import shutil
import socket
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager

import pytest

from app.export import export
from optimise.weights import optimise
from solver.evaluation import evaluate
from solver.system import Node, System
from tests.server import eventually

REQUESTS = 20_000
NAMES = ["a; }\nserver 127.0.0.1:1;", "<img src=x onerror=alert(1)>", 'b "$HOME" \\', "東京"]
PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {{}}
http {{
    access_log off; keepalive_requests 1000000;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    {pool}
    server {{ listen 127.0.0.1:{port}; location / {{ {action}; }} }}
}}
"""
HAPROXY = """global
    nbthread 1
    maxconn 100
defaults
    mode http
    timeout client 60s
    timeout server 60s
    timeout connect 10s
    default-server inter 200ms fall 1
frontend front
    bind 127.0.0.1:{port}
    default_backend apportion
{pool}
"""


def program(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@contextmanager
def running(format, folder, port, pool="", action="proxy_pass http://apportion"):
    folder = folder / str(port)
    folder.mkdir()
    file, log = folder / "balancer.conf", folder / "log"
    file.write_text({"nginx": NGINX, "haproxy": HAPROXY}[format].format(pool=pool, port=port, action=action))
    arguments = ["-e", "stderr", "-p", folder, "-c", file] if format == "nginx" else ["-db", "-f", file]

    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with log.open("w") as output, subprocess.Popen([program(format), *arguments], stderr=output) as process:
        try:
            eventually(listens)
            yield process
        finally:
            process.kill()


def split(port, requests):
    """The share of the requests that each backend answered. Requests are sent a hundred at a time."""
    answers = Counter()
    with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
        for _ in range(requests // 100):
            connection.sendall(b"GET / HTTP/1.1\r\nHost: pool\r\n\r\n" * 100)
            received = b""
            while len(found := re.findall(rb"backend=(\d)", received)) < 100:
                part = connection.recv(1 << 16)
                assert part
                received += part
                assert not re.search(rb"HTTP/1.1 [45]", received)
            answers.update(map(int, found))
    return [answers[index] / requests for index in range(len(NAMES))]


@contextmanager
def balanced(format, folder, weights=None):
    """The balancer's port, the shares it should give, and a way to stop a backend."""
    port, *backend_ports = free_ports(len(NAMES) + 1)
    nodes = (
        Node(name, speed, 1e-3, 1, accepts_when_down=False, address=f"127.0.0.1:{backend_port}")
        for name, speed, backend_port in zip(NAMES, (200, 150, 100, 60), backend_ports, strict=True)
    )
    system = System.pool(300, nodes) if weights is None else System.pool(9, nodes).with_weights(weights)
    report = optimise(system) if weights is None else evaluate(system)
    with ExitStack() as stack:
        backends = [
            stack.enter_context(running("nginx", folder, each, action=f"return 200 backend={index}"))
            for index, each in enumerate(backend_ports)
        ]
        stack.enter_context(running(format, folder, port, export(system, report, format=format).text))

        def stop(index):
            backends[index].kill()
            backends[index].wait()
            if format == "haproxy":
                eventually(lambda: "is DOWN" in (folder / str(port) / "log").read_text())

        yield port, [node.weight for node in report.nodes], stop


@pytest.mark.parametrize("format", ["nginx", "haproxy"])
def test_requests_split_as_the_shares_do_and_again_with_a_backend_stopped(format, tmp_path):
    with balanced(format, tmp_path) as (port, shares, stop):
        assert split(port, REQUESTS) == pytest.approx(shares, abs=0.02)
        stop(0)
        remaining = [0, *(share / (1 - shares[0]) for share in shares[1:])]
        assert split(port, REQUESTS) == pytest.approx(remaining, abs=0.02)


@pytest.mark.parametrize("format", ["nginx", "haproxy"])
def test_standbys_take_over_equally(format, tmp_path):
    with balanced(format, tmp_path, [1, 0, 0, 0]) as (port, shares, stop):
        assert split(port, 500) == pytest.approx(shares, abs=0.005)
        stop(0)
        assert split(port, 3000) == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.05)
