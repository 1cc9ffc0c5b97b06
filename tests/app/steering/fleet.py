"""Real balancers in front of backends that a test steps by hand, so that no real time is involved.

In each tick the backends answer the jobs that are due, new jobs are sent one by one, and the controller reads
the balancer. A backend holds a job for a whole number of ticks.
"""

import json
import select
import socket
import subprocess
import tempfile
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from app.options.steer import SteerOptions
from app.steering.running import connected
from tests.app.balancers.programs import free_ports, installed, whole_file
from tests.server import PATIENCE_SECONDS, eventually

INTERVAL, TICKS_AN_INTERVAL, JOBS_A_TICK = 2.0, 4, 10
_HAPROXY = """global
    nbthread 1
    maxconn 400
    stats socket {folder}/admin level admin
    stats socket {folder}/operator level operator
    stats socket ipv4@127.0.0.1:{admin_port} level admin
defaults
    mode {mode}
    timeout client 1h
    timeout server 1h
    timeout connect 5s
frontend web
    bind 127.0.0.1:{port}
    default_backend web
backend web
    balance {balance}
{servers}
"""


def program(name):
    return installed(name) or pytest.skip(f"{name} is not installed")


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def started(command, log, is_ready):
    with log.open("a") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            eventually(lambda: process.poll() is not None or is_ready())
            assert process.poll() is None, log.read_text()
            yield process
        finally:
            process.kill()


class Fleet:
    """`ticks` has each backend's service time. One in `statuses` answers at once with that status."""

    def __init__(self, **ticks):
        self.ticks, self.statuses, self.now = ticks, {}, 0.0
        self.listeners = {name: socket.create_server(("127.0.0.1", 0)) for name in ticks}
        self.ports = {name: listener.getsockname()[1] for name, listener in self.listeners.items()}
        (self.port,) = free_ports(1)
        self.jobs, self.answers, self._held = Counter(), Counter(), []

    def close(self):
        for each in [*self.listeners.values(), *(end for _, *ends in self._held for end in ends)]:
            each.close()

    def tick(self, jobs=JOBS_A_TICK):
        self.now += INTERVAL / TICKS_AN_INTERVAL
        held, self._held = self._held, []
        for ticks, backend, client in held:
            if ticks > 1:
                self._held.append((ticks - 1, backend, client))
            else:
                self._answer(backend, client, 200)
        for _ in range(jobs):
            self._send()

    def steer(self, controller, decisions=1, jobs=JOBS_A_TICK):
        """Returns every decision, urgent ones included."""
        made = []
        for tick in range(1, decisions * TICKS_AN_INTERVAL + 1):
            self.tick(jobs)
            if controller.sample(self.now) or tick % TICKS_AN_INTERVAL == 0:
                made.append(controller.step(self.now))
        return made

    def forget(self):
        self.jobs, self.answers = Counter(), Counter()

    def _send(self):
        client = socket.create_connection(("127.0.0.1", self.port), PATIENCE_SECONDS)
        client.sendall(b"GET / HTTP/1.1\r\nHost: pool\r\nConnection: close\r\n\r\n")
        (ready, *_), _, _ = select.select([*self.listeners.values(), client], [], [], PATIENCE_SECONDS)
        if ready is client:
            self._receive(client)
            return
        (name,) = (name for name, listener in self.listeners.items() if listener is ready)
        backend, _ = ready.accept()
        backend.recv(4096)
        self.jobs[name] += 1
        if name in self.statuses:
            self._answer(backend, client, self.statuses[name])
        else:
            self._held.append((self.ticks[name], backend, client))

    def _answer(self, backend, client, status):
        with backend:
            backend.sendall(b"HTTP/1.1 %d X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % status)
        self._receive(client)

    def _receive(self, client):
        with client:
            self.answers[int(client.recv(4096).split()[1])] += 1


class Haproxy:
    def __init__(self, fleet, stack):
        # A socket's path is limited to about 100 bytes, which pytest's folders can exceed.
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.socket, self.fleet, self.process, self._stack = self.folder / "admin", fleet, None, stack
        (self.admin_port,) = free_ports(1)

    def load(self, balance="leastconn", mode="http", **settings):
        """Start, or reload. `settings` has the rest of each server's line; None leaves the server out."""
        lines = (
            f"    server {name} 127.0.0.1:{port} {settings.get(name, 'weight 10')}"
            for name, port in self.fleet.ports.items()
            if settings.get(name, "") is not None
        )
        file, old = self.folder / "haproxy.cfg", self.process
        places = {"folder": self.folder, "port": self.fleet.port, "admin_port": self.admin_port}
        file.write_text(_HAPROXY.format(balance=balance, mode=mode, servers="\n".join(lines), **places))
        command = [program("haproxy"), "-db", "-f", file, *(["-sf", str(old.pid)] if old else [])]

        def is_ready():
            if old:
                self.fleet.tick(jobs=0)  # The old process finishes its jobs first.
                return old.poll() is not None
            # The frontend is bound by now. In mode tcp a probe of it would reach a backend, as a job.
            return listens(self.admin_port) and self.socket.exists() and bool(self.ask("show backend"))

        self.process = self._stack.enter_context(started(command, self.folder / "log", is_ready))
        return self

    def ask(self, command):
        with socket.create_connection(("127.0.0.1", self.admin_port), PATIENCE_SECONDS) as connection:
            connection.sendall(f"{command}\n".encode())
            return b"".join(iter(lambda: connection.recv(2**16), b"")).decode()

    def servers(self):
        return [line.split() for line in self.ask("show servers state web").splitlines()[2:] if line]

    @property
    def weights(self):
        return {row[3]: int(row[7]) for row in self.servers()}

    @contextmanager
    def hidden(self):
        """The socket cannot be reached, though HAProxy runs on."""
        aside = self.socket.rename(self.folder / "aside")
        yield
        aside.rename(self.socket)

    def controller(self, system=None, **options):
        """It ends with the test, unless `lose_controller` is called."""
        given = {
            "haproxy": str(self.socket),
            "apply": True,
            "state_dir": str(self.folder / "state"),
        } | options
        self._control = self._stack.enter_context(ExitStack())
        return self._control.enter_context(connected(system, SteerOptions.parse(given)))

    def lose_controller(self):
        """As a crash would, with nothing put back."""
        self._control.close()


def eds_text(ports, **fields):
    """`fields` has further YAML for some of the endpoints, which `ports` names."""
    endpoints = "".join(
        f"    # {name}\n"
        f"    - endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}}}\n"
        + (f"      {fields[name]}\n" if name in fields else "")
        for name, port in ports.items()
    )
    kind = "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment"
    return (
        f'resources:\n- "@type": {kind}\n  cluster_name: hosts\n  endpoints:\n  - lb_endpoints:\n{endpoints}'
    )


def envoy_text(eds, port, admin_port, policy="LEAST_REQUEST"):
    source = {"service_name": "hosts", "eds_config": {"path_config_source": {"path": str(eds)}}}
    cluster = {"name": "web", "type": "EDS", "lb_policy": policy, "eds_cluster_config": source}
    pool = {
        "node": {"id": "test", "cluster": "test"},
        "admin": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": admin_port}}},
        "static_resources": {"clusters": [cluster]},
    }
    route = "routes: [{match: {prefix: /}, route: {cluster: web, timeout: 0s}}]"
    return whole_file("envoy", json.dumps(pool), port, route)
