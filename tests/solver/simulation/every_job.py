"""Rare outages under the features that no analysis covers, and their answers with no time skipped.

Each system has one cause of outages, with a constant repair time. Its long-run figures are then those of a
stretch with an outage and a stretch without, weighted by renewal-reward, and both can be played job by job.
"""

from dataclasses import replace

import numpy as np

from solver.simulation.engine.model import build_model
from solver.simulation.rare_events.pacing import SkipLimits
from solver.simulation.rare_events.replication import replicate
from solver.simulation.rare_events.runner import RunSettings
from solver.simulation.rare_events.scales import scales_of
from solver.simulation.rare_events.scenarios import RunScenario, Script
from solver.simulation.statistics.sample import ReplicationSample, ratio
from solver.system import Node, Period, SharedFailure, Stage, System

OUTAGE, TIME_UP, WARM_UP = 100, 30_000, 10
# Long enough for every backlog to clear, and a whole number of each profile's cycles.
STRETCH = 300
BURSTS = (Period(0.9, 0.8), Period(0.1, 2.8))
PEAKS = (Period(100, 0.6), Period(50, 1.2))
REFUSING = {"accepts_when_down": False, "on_failure": "flush"}


def zone_fails(rate=1400, node_fields=None, profile=(), **fields):
    """The nodes can serve 2,000 jobs a second, and 1,200 while the zone is down."""
    nodes = tuple(
        Node(name, speed / servers, servers=servers, weight=speed, **node_fields or {})
        for name, speed, servers in (("a", 500, 16), ("b", 300, 8), ("c", 800, 32), ("d", 400, 8))
    )
    zone = SharedFailure("zone", (("front", "a"), ("front", "b")), 1 / TIME_UP, 1 / OUTAGE, repair_cv=0)
    return System(
        rate, (Stage(nodes, name="front", **fields),), shared_failures=(zone,), load_profile=profile
    )


def _with_a_stage_behind(system, dispatch="two_choices", servers=18):
    nodes = (Node("e", 50, servers=servers), Node("f", 50, servers=servers))
    back = Stage(nodes, name=f"stage {len(system.stages)}", dispatch=dispatch)
    return replace(system, stages=(*system.stages, back))


def _favouring_d(system, weight):
    return system.with_weights([500, 300, 800, weight])


def sharing(system, **fields):
    """The same speeds, with each node's servers as cores that its jobs share."""
    stages = tuple(
        replace(
            stage,
            nodes=tuple(
                Node(node.name, node.service_rate, weight=node.weight, cores=node.servers, **fields)
                for node in stage.nodes
            ),
        )
        for stage in system.stages
    )
    return replace(system, stages=stages)


def _batching(system):
    """The same speeds, which each node only approaches as it fills."""
    nodes = tuple(
        Node(node.name, node.speed / 20, weight=node.weight, slowdown={21: 2}) for node in system.nodes
    )
    return replace(system, stages=(replace(system.stages[0], nodes=nodes),))


def _with_quota_at_c(system, max_rate, rate_window):
    a, b, c, d = system.nodes
    nodes = a, b, replace(c, max_rate=max_rate, rate_window=rate_window), d
    return replace(system, stages=(replace(system.stages[0], nodes=nodes),))


_LOGNORMAL = {"service_shape": "lognormal", "service_cv": 1.5}
_LEAST = {"dispatch": "least_connections"}
SYSTEMS = {
    "round_robin": zone_fails(dispatch="round_robin"),
    "least_connections": zone_fails(**_LEAST),
    "two_choices": zone_fails(dispatch="two_choices"),
    "first_free": zone_fails(dispatch="first_free"),
    "HAProxy's least_connections": zone_fails(**_LEAST, balancer="haproxy"),
    "Envoy's least_connections": zone_fails(**_LEAST, balancer="envoy"),
    "a standing queue": _favouring_d(zone_fails(1000, dispatch="two_choices"), 4000),
    "a standing queue after a backlog": _favouring_d(zone_fails(dispatch="two_choices"), 4000),
    "a standing queue under Envoy": _favouring_d(zone_fails(1000, **_LEAST, balancer="envoy"), 4000),
    "a long standing queue": _favouring_d(zone_fails(1000, dispatch="two_choices"), 40_000),
    "a standing queue under least_connections": _favouring_d(zone_fails(1000, **_LEAST), 40_000),
    "one node overloaded by its weight": _favouring_d(
        zone_fails(1000, dispatch="two_choices", balancer="haproxy"), 1600
    ),
    "eight balancers": zone_fails(**_LEAST, balancer_count=8),
    "first_free on four balancers": zone_fails(dispatch="first_free", balancer_count=4),
    "nearly full in the outage": zone_fails(1190, **_LEAST),
    "lognormal service": zone_fails(node_fields={"service_shape": "lognormal", "service_cv": 2}, **_LEAST),
    "hung nodes, seen late": zone_fails(1000, dispatch="round_robin", detection_delay=20),
    "dead nodes, seen late": zone_fails(1400, REFUSING, **_LEAST, detection_delay=5),
    "dead nodes, never seen, and retries": zone_fails(1400, REFUSING, detection_delay=500, retries=2),
    "queue limits and retries": zone_fails(1400, {"queue_limit": 2000}, dispatch="round_robin", retries=1),
    "short queues under least_connections": zone_fails(1400, {"queue_limit": 100}, **_LEAST),
    "a timeout": zone_fails(dispatch="round_robin", timeout=5),
    "a timeout under least_connections": zone_fails(**_LEAST, timeout=5),
    "a timeout under first_free": zone_fails(dispatch="first_free", timeout=0.1, detection_delay=5),
    "hung nodes under first_free": zone_fails(dispatch="first_free", timeout=0.5, detection_delay=500),
    "hung nodes, never seen": zone_fails(1000, **_LEAST, timeout=0.5, detection_delay=500),
    "hung nodes, a timeout and a retry": zone_fails(800, **_LEAST, detection_delay=30, timeout=1, retries=1),
    "bursts": zone_fails(profile=BURSTS, **_LEAST),
    "bursts that fit": zone_fails(1100, profile=BURSTS, dispatch="round_robin"),
    "peaks": zone_fails(profile=PEAKS, dispatch="round_robin"),
    "peaks, a timeout and late detection": zone_fails(profile=PEAKS, **_LEAST, timeout=8, detection_delay=5),
    "two stages": _with_a_stage_behind(zone_fails(**_LEAST)),
    "two stages at random": _with_a_stage_behind(zone_fails(), "random"),
    "two stages under first_free": _with_a_stage_behind(zone_fails(dispatch="first_free"), "first_free"),
    "three stages": _with_a_stage_behind(_with_a_stage_behind(zone_fails(**_LEAST)), "round_robin", 16),
    "abandoned work under least_connections": zone_fails(1700, **_LEAST, timeout=0.5),
    "shared processors": sharing(zone_fails()),
    "shared processors, lognormal": sharing(zone_fails(dispatch="round_robin"), **_LOGNORMAL),
    "shared processors under least_connections": sharing(zone_fails(**_LEAST), **_LOGNORMAL),
    "shared processors under two_choices": sharing(zone_fails(dispatch="two_choices"), **_LOGNORMAL),
    "shared processors, 2,000 at a time": sharing(zone_fails(), servers=2000, **_LOGNORMAL),
    "shared processors, hung": sharing(zone_fails(1000, detection_delay=20), **_LOGNORMAL),
    "shared processors and a timeout": sharing(zone_fails(**_LEAST, timeout=2), **_LOGNORMAL),
    "shared processors in two stages": sharing(_with_a_stage_behind(zone_fails(**_LEAST)), **_LOGNORMAL),
    "shared processors and peaks": sharing(zone_fails(profile=PEAKS), **_LOGNORMAL),
    "batches": _batching(zone_fails(dispatch="round_robin")),
    "a quota that the outage passes": _with_quota_at_c(zone_fails(1000), 550, 10),
    "a quota and retries": _with_quota_at_c(zone_fails(1000, retries=1), 500, 10),
    "a short quota under least_connections": _with_quota_at_c(zone_fails(1000, **_LEAST), 600, 0.1),
    "nginx's least_time": zone_fails(dispatch="least_time"),
    "nginx's least_time, with room": zone_fails(1000, REFUSING, dispatch="least_time", detection_delay=5),
    "Traefik's least_time": zone_fails(dispatch="least_time", balancer="traefik"),
    "Traefik's p2c": zone_fails(1000, dispatch="two_choices", balancer="traefik"),
    "Envoy's five choices": zone_fails(**_LEAST, balancer="envoy", choice_count=5).with_weights([1] * 4),
}


def play_every_job(system, replications):
    """Estimates of the mean, p99 and loss. The outages begin at moments spread evenly over the profile."""
    scales, model = scales_of(system, 1, every_cause="rare"), build_model(system, "fine")
    settings = RunSettings(
        model, scales, system.arrival_rate, SkipLimits(0, 0), most_work=10**9, most_jobs_present=10**6
    )
    warm_up = WARM_UP + scales.quota_lead
    share = STRETCH / (TIME_UP + OUTAGE)
    starts = 1 if scales.cycle.length < OUTAGE else 6
    sample = ReplicationSample(model)
    for index in range(replications):
        moments = (np.arange(starts) + (index + 0.5) / replications) / starts * scales.cycle.length
        outages = [
            _stretch(
                starts * index + at, moment, warm_up, share / starts, ((moment, 0), (moment + OUTAGE, 0))
            )
            for at, moment in enumerate(moments.tolist())
        ]
        sample.add(
            replicate(
                settings, Script((_stretch(10**6 + index, 0.0, warm_up, 1 - share, ()),), tuple(outages))
            )
        )
    return sample.response_time(), sample.percentile(99), ratio(sample.lost().sum(axis=0), sample.departed())


def _stretch(seed, moment, warm_up, weight, switches):
    times = {"start": moment - warm_up, "measured_from": moment, "until": moment + STRETCH}
    return RunScenario(seed=seed, **times, weight=weight, switches=switches, skips=False)
