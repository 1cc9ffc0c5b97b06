"""`apportion steer` on real HAProxy and Envoy, beside their plain least connections and nginx's least_time.

All set-ups run at once on the same jobs, each with a balancer and sleeping backends of its own. The pool has
four nodes of eight servers. Five scenes follow each other, and each scene's event lasts for most of it.
"""

import argparse
import gc
import json
import math
import os
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from app.steering.files import replace_text
from benchmarks.testbed.backend import Backend
from benchmarks.testbed.client import Client
from benchmarks.testbed.intervals import figures
from benchmarks.testbed.loop import Loop
from benchmarks.testbed.run import Sample
from benchmarks.testbed.workload import Workload
from solver.system import Node
from tests.app.balancers.programs import free_ports, installed, running_file, whole_file
from tests.app.steering.fleet import eds_text, envoy_text, listens, started

SERVICE_TIMES, SERVERS, CV, TRAFFIC = {"a": 0.08, "b": 0.12, "c": 0.2, "d": 0.3}, 8, 1.5, 90
SCENES = ("steady", "fastest at a third", "traffic doubles", "fastest answers 500", "rolling replacement")
# Seconds. The event's start and end are counted from its scene's start.
WARM_UP, SCENE, EVENT, BATCH = 20, 80, (10, 65), 5
LEAST_GAIN = 0.15
_ERROR = b"HTTP/1.1 500 Internal Server Error\r\nContent-Length: 0\r\n\r\n"


class Server(Backend):
    def __init__(self, loop, name):
        self._usual = Node(name, 1 / SERVICE_TIMES[name[0]], servers=SERVERS)
        super().__init__(loop, self._usual)

    def run_at(self, share):
        self._node = self._usual.slowed(share)

    def fail(self, is_failing):
        self._is_refusing = is_failing

    def _answer(self, connection, response):
        super()._answer(connection, response if response.startswith(b"HTTP/1.1 200") else _ERROR)


@dataclass
class SetUp:
    program: str
    steering: str | None = None
    """Either "learning" or "with a file"; None for a balancer left to itself."""
    serving: list[str] = field(default_factory=lambda: list(SERVICE_TIMES))

    def __str__(self):
        plain = "least_time" if self.program == "nginx" else "plain"
        return f"{self.program}, {f'steered, {self.steering}' if self.steering else plain}"

    def start(self, loop, folder, stack):
        self.folder, (self.port, self.admin_port) = Path(tempfile.mkdtemp(dir=folder)), free_ports(2)
        self.servers = {name + age: Server(loop, name + age) for name in SERVICE_TIMES for age in ("", "2")}
        self.eds = self.folder / "eds.yaml"
        if self.program == "nginx":
            # With a master process, so that it can reload.
            self._write_nginx()
            settings = "daemon off; pid nginx.pid;" + (" user nobody nogroup;" if os.geteuid() == 0 else "")
            command = [
                installed("nginx"),
                "-e",
                "stderr",
                "-p",
                self.folder,
                "-g",
                settings,
                "-c",
                "nginx.conf",
            ]
            self.process = stack.enter_context(
                started(command, self.folder / "log", lambda: listens(self.port))
            )
            stack.callback(self.process.wait)
            stack.callback(self.process.terminate)
            return
        if self.program == "envoy":
            self.eds.write_text(eds_text(self.ports))
            text = envoy_text(self.eds, self.port, self.admin_port)
            flags = ["--envoy", f"http://127.0.0.1:{self.admin_port}", "--write", self.eds]
        else:
            servers = "".join(f"    server {name} 127.0.0.1:{port}\n" for name, port in self.ports.items())
            text = whole_file("haproxy", f"backend web\n    balance leastconn\n{servers}", self.port)
            text = text.replace(
                "global\n", f"global\n    stats socket 127.0.0.1:{self.admin_port} level admin\n"
            )
            flags = ["--haproxy", f"127.0.0.1:{self.admin_port}"]
        stack.enter_context(running_file(self.program, text, self.folder, self.port))
        if self.steering:
            self._steer(flags, stack)

    @property
    def ports(self):
        return {name: self.servers[name].port for name in self.serving}

    @property
    def decisions(self):
        """Whatever else the controller said is printed."""
        lines = (self.folder / "decisions").read_text().splitlines()
        print(*(f"{self}: {line}\n" for line in lines if not line.startswith("{")), sep="", end="")
        return [json.loads(line) for line in lines if line.startswith("{")]

    def deploy(self, name, is_joining):
        """As a deploy tool would, with no thought for the weights."""
        self.serving = (
            [*self.serving, name] if is_joining else [each for each in self.serving if each != name]
        )
        if self.program == "envoy":
            replace_text(self.eds, eds_text(self.ports))
        elif self.program == "nginx":
            self._write_nginx()
            self.process.send_signal(signal.SIGHUP)
        else:
            joining = f"add server web/{name} 127.0.0.1:{self.servers[name].port};enable server web/{name}"
            with socket.create_connection(("127.0.0.1", self.admin_port)) as connection:
                connection.sendall(f"{joining if is_joining else f'disable server web/{name}'}\n".encode())
                connection.recv(4096)

    def _write_nginx(self):
        servers = "".join(f"server 127.0.0.1:{port}; " for port in self.ports.values())
        text = whole_file("nginx", f"upstream web {{ least_time header; {servers}}}", self.port)
        (self.folder / "nginx.conf").write_text(text)

    def _steer(self, flags, stack):
        if self.steering == "with a file":
            nodes = [
                {
                    "name": name,
                    "address": f"127.0.0.1:{port}",
                    "service_time": SERVICE_TIMES[name],
                    "servers": SERVERS,
                }
                for name, port in self.ports.items()
            ]
            system = {"service_cv": CV, "service_shape": "lognormal", "nodes": nodes}
            (self.folder / "system.json").write_text(json.dumps(system))
            flags = [self.folder / "system.json", *flags]
        command = [sys.executable, "-c", "import app.cli; app.cli.main()", "steer", *flags, "--apply"]
        log = self.folder / "decisions"
        command += ["--state-dir", self.folder]
        stack.enter_context(started(command, log, lambda: '"action"' in log.read_text()))


def workload(seed):
    random, (start, end) = np.random.default_rng(seed), np.add(EVENT, 2 * SCENE)
    spans = ((-WARM_UP, len(SCENES) * SCENE), (start, end))
    arrivals = np.sort(
        np.concatenate([random.uniform(*span, TRAFFIC * int(span[1] - span[0])) for span in spans])
    )
    variance = math.log1p(CV**2)
    return Workload(arrivals, random.lognormal(-variance / 2, math.sqrt(variance), len(arrivals)), {})


def schedule(loop, set_up, offset):
    fastest = set_up.servers["a"]
    for moment, is_on in zip(EVENT, (True, False), strict=True):
        loop.at(offset + SCENE + moment, fastest.run_at, 1 / 3 if is_on else 1)
        loop.at(offset + 3 * SCENE + moment, fastest.fail, is_on)
    moments = iter(np.linspace(*EVENT, 2 * len(SERVICE_TIMES)) + offset + 4 * SCENE)
    for name in SERVICE_TIMES:
        loop.at(next(moments), set_up.deploy, f"{name}2", True)
        loop.at(next(moments), set_up.deploy, name, False)


def measure(set_ups, jobs):
    """Each set-up's response times, with NaN for a lost job, and its count of changes to the weights."""
    loop = Loop(-100_000)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(loop.close_all)
        clients = []
        # Were a job due everywhere at once, the set-ups served last would seem slower.
        for set_up, offset in zip(set_ups, np.linspace(0, 1, len(set_ups)), strict=True):
            set_up.start(loop, folder, stack)
            schedule(loop, set_up, offset)
            clients.append(Client(loop, set_up.port, jobs, offset))
        gc.disable()
        loop.set_clock(-WARM_UP)
        loop.run_until(len(SCENES) * SCENE + 8)
        gc.enable()
        logs = [each.decisions if each.steering else [] for each in set_ups]
    print(f"Timers ran late by {np.mean(loop.lateness) * 1e3:.1f} ms on average.")
    return [client.times for client in clients], logs


def gain_on_common_jobs(steered, plain, batches):
    """A balancer that loses jobs while the pool is slow leaves that spell out of its own mean."""
    is_lost = np.isnan(steered) | np.isnan(plain)
    own, usual = (
        figures(Sample(np.where(is_lost, np.nan, each), batches, np.zeros(0)))["mean"]
        for each in (steered, plain)
    )
    return own.gain_over(usual)


def judge(set_ups, jobs, times):
    """Prints the table, and returns what missed its target."""
    spans = {name: (at * SCENE, (at + 1) * SCENE) for at, name in enumerate(SCENES)}
    misses = []
    answered = {each.program: its for each, its in zip(set_ups, times, strict=True) if not each.steering}
    print(
        "\n| Scene | Set-up | Mean, ms | Lost | Gain over plain, 95% interval | On jobs that both answered |"
    )
    print("|---|---|---|---|---|---|")
    for scene, (start, end) in (spans | {"all": (0, len(SCENES) * SCENE)}).items():
        inside = (jobs.arrivals >= start) & (jobs.arrivals < end)
        batches = ((jobs.arrivals[inside] - start) // BATCH).astype(int)
        measured = [figures(Sample(each[inside], batches, np.zeros(0))) for each in times]
        plain = {each.program: its for each, its in zip(set_ups, measured, strict=True) if not each.steering}
        for set_up, its, own in zip(set_ups, measured, times, strict=True):
            usual = plain[set_up.program]
            gain = its["mean"].gain_over(usual["mean"])
            gains = gain, gain_on_common_jobs(own[inside], answered[set_up.program][inside], batches)
            shown = " | ".join(
                f"{each.value:.1%} +/- {each.half_width:.1%}" * bool(set_up.steering) for each in gains
            )
            print(
                f"| {scene} | {set_up} | {its['mean'].value * 1e3:.0f} | {its['loss'].value:.2%} | {shown} |"
            )
            if set_up.steering:
                worse = [name for name in ("mean", "loss") if (its[name] - usual[name]).interval[0] > 0]
                misses += [f"{set_up}: the {name} is worse in the scene {scene!r}." for name in worse]
                if scene == "all" and gain.value < LEAST_GAIN:
                    misses.append(f"{set_up}: the mean is only {gain.value:.1%} better.")
    return misses


def draw(set_ups, jobs, times, path):
    edges = np.arange(0, len(SCENES) * SCENE + 1, BATCH)
    colours = {None: "#8d99a6", "learning": "#2a9d8f", "with a file": "#1d4e89"}
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    grid = figure.subplots(4, sharex=True, height_ratios=(3, 1, 3, 1)).reshape(2, 2)
    for (program, title), (means, losses) in zip(
        (("haproxy", "HAProxy"), ("envoy", "Envoy")), grid, strict=True
    ):
        for set_up, its in zip(set_ups, times, strict=True):
            if set_up.program not in (program, "nginx"):
                continue
            sent, answered, total = (
                np.histogram(jobs.arrivals, edges, weights=each)[0]
                for each in (None, np.isfinite(its).astype(float), np.nan_to_num(its))
            )
            style = {"color": colours[set_up.steering], "label": str(set_up).replace(program, title)}
            style |= {"color": "#e08e0b", "linestyle": ":"} if set_up.program == "nginx" else {}
            means.plot(
                edges[1:] - BATCH / 2, 1e3 * total / np.where(answered > sent / 20, answered, np.nan), **style
            )
            losses.plot(edges[1:] - BATCH / 2, 100 * (1 - answered / sent), **style)
        means.set(ylabel="Mean (ms)", ylim=(50, 300), xlim=(0, edges[-1]))
        means.legend(ncols=4, loc="lower left", frameon=False, fontsize=9)
        losses.set(ylabel="Lost (%)", ylim=(-5, 105))
        for at, scene in enumerate(SCENES):
            means.text(
                (at + 0.5) / len(SCENES), 1.02, scene.capitalize(), ha="center", transform=means.transAxes
            )
            for axes in (means, losses) if at else ():
                axes.axvspan(*np.add(EVENT, at * SCENE), color="black", alpha=0.05, linewidth=0)
    losses.set_xlabel("Seconds")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="Where to draw the run, as in docs/images/steering.png.")
    parser.add_argument("--decisions", type=Path, help="Where to keep each controller's decisions, as JSON.")
    arguments = parser.parse_args()
    set_ups = [
        SetUp(program, how) for program in ("haproxy", "envoy") for how in (None, "learning", "with a file")
    ]
    set_ups.append(SetUp("nginx"))
    jobs = workload(arguments.seed)
    times, logs = measure(set_ups, jobs)
    if arguments.decisions:
        arguments.decisions.write_text(json.dumps(dict(zip(map(str, set_ups), logs, strict=True))))
    misses = judge(set_ups, jobs, times)
    print()
    for set_up, log in zip(set_ups, logs, strict=True):
        if log:
            print(f"{set_up}: {sum(each['applied'] for each in log)} changes of weights.")
    if arguments.plot:
        draw(set_ups, jobs, times, arguments.plot)
    print("\n".join(misses) or "Every target was met.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
