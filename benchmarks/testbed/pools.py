"""The pools. Their rates are low enough for one process to drive every set-up at once."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import apportion
from solver.system import Node, Period, SharedFailure, System

_GATEWAY = Path(__file__).parents[2] / "examples" / "gateway.json"
_SLOWED = 15
_OUTAGE_SECONDS = 10


@dataclass(frozen=True)
class Pool:
    name: str
    title: str
    system: System
    batch: int
    """Seconds whose jobs count as one observation: whole cycles, and longer than the queues' memory."""
    copies: int = 1
    """Of each set-up, side by side, each with other jobs."""
    faults: dict[str, str] = field(default_factory=dict)
    """What a node does while it is down: "crash", "hang" or "503"."""
    programs: tuple[str, ...] = ("nginx", "haproxy", "envoy")
    described: System | None = None
    """What `recommend` is told, where the backends differ from it."""
    plain_only: bool = False
    """Whether the advice is compared only with the rules that count jobs, at equal weights."""


def gateway():
    """The example's speeds. Its outages are left out, since a run is too short to meet one."""
    given = apportion.read(json.loads(_GATEWAY.read_text()))
    nodes = (
        Node(node.name, node.service_rate / _SLOWED, service_shape="lognormal", service_cv=2)
        for node in given.nodes
    )
    # Its few jobs vary so much that one copy would leave most means uncertain by over a fifth.
    title = "Gateway: four single servers of different speeds, and jobs that vary widely"
    return Pool("gateway", title, System.pool(given.arrival_rate / _SLOWED, nodes), batch=60, copies=4)


def bursts():
    """At 31% of capacity on average, and at 81% for 3 s in every 15."""
    shapes = {"large": (8, 0.2), "medium-1": (4, 0.25), "medium-2": (4, 0.25), "small": (3, 0.33)}
    nodes = (
        Node(name, 1 / time, servers=servers, service_shape="lognormal")
        for name, (servers, time) in shapes.items()
    )
    system = replace(System.pool(25, nodes), load_profile=(Period(12, 0.6), Period(3, 2.6)))
    return Pool(
        "bursts", "Bursts: 19 slots, and over four times the traffic for 3 s in every 15", system, batch=15
    )


def failures():
    """Three nodes fail in three ways, alone and together, so often that a run loses enough jobs to count."""

    def every(seconds):
        return {
            "failure_rate": 1 / (seconds - _OUTAGE_SECONDS),
            "repair_rate": 1 / _OUTAGE_SECONDS,
            "repair_cv": 0,
        }

    refusing = {"accepts_when_down": False, "on_failure": "flush"}
    nodes = [
        Node("crashes", 10, servers=4, **every(120), **refusing),
        Node("hangs", 10, servers=4, **every(120)),
        Node("refuses", 8, servers=4, **every(120), **refusing),
        Node("steady-1", 6, servers=4),
        Node("steady-2", 5, servers=4),
    ]
    faults = {"crashes": "crash", "hangs": "hang", "refuses": "503"}
    rack = SharedFailure("rack", tuple((None, name) for name in faults), **every(40))
    system = System.pool(25, nodes).with_pool_fields(detection_delay=3, retries=1, timeout=2)
    title = "Failures: of five nodes, one crashes, one hangs and one answers 503"
    return Pool("failures", title, replace(system, shared_failures=(rack,)), batch=40, faults=faults)


def speeds():
    """Eight slots each, at 80, 120, 200 and 300 ms a job."""
    times = {"a": 0.08, "b": 0.12, "c": 0.2, "d": 0.3}
    nodes = (
        Node(name, 1 / time, accepts_when_down=False, servers=8, service_cv=1.5, service_shape="lognormal")
        for name, time in times.items()
    )
    title = "Speeds: four nodes of eight slots, from 80 to 300 ms a job"
    return Pool("speeds", title, System.pool(90, nodes), batch=15, programs=("nginx", "traefik"))


def slowed():
    """The advice is that for `speeds`."""
    usual = speeds().system
    fastest, *others = usual.nodes
    system = System.pool(usual.arrival_rate, [fastest.slowed(0.5), *others])
    title = "Slowed: the same, but the fastest node is at half speed, which the advice does not know"
    return Pool("slowed", title, system, 15, programs=("nginx", "traefik"), described=usual, plain_only=True)


def draws():
    system = speeds().system.with_pool_fields(balancer="envoy", choice_count=3)
    title = "Draws: the nodes of Speeds, with Envoy's choice_count at 3"
    return Pool("draws", title, system, batch=15, programs=("envoy",), plain_only=True)


POOLS = {make.__name__: make for make in (gateway, bursts, failures, speeds, slowed, draws)}
