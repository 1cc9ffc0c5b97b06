"""The compiled loop's quicker ways give the same numbers as the plain ones."""

from dataclasses import replace

import numba
import numpy as np
import pytest

from solver.simulation.engine.compiled import loop
from solver.simulation.engine.compiled.draws import STRIDE, draw_leaf, hazard_of
from solver.simulation.engine.model import build_model
from solver.simulation.rare_events.pacing import SkipLimits
from solver.simulation.rare_events.replication import replicate
from solver.simulation.rare_events.runner import RunSettings
from solver.simulation.rare_events.scales import scales_of
from solver.simulation.rare_events.scenarios import RunScenario, Script
from solver.system import UNLIMITED_SERVERS, Degraded, Ejection, Node, Period, SharedFailure, Stage, System
from tests.solver.simulation import every_job

RULES = ("random", "round_robin", "least_connections", "two_choices", "first_free")


def any_pool(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    nodes = tuple(
        Node(
            str(index),
            random.uniform(1, 3),
            one_of(0, 0.05),
            0.5,
            weight=one_of(1, 1, 2, 0.3, 0 if index else 1),
            servers=one_of(1, 2, 6),
            queue_limit=one_of(None, None, 6),
            accepts_when_down=one_of(True, False),
            on_failure=one_of("keep", "lose_current", "flush", "flush_waiting"),
            service_shape=one_of(None, "lognormal", (1, 1.5, 6)),
        )
        for index in range(one_of(1, 3, 6, 30, 70))
    )
    stage = Stage(
        nodes,
        one_of("selective", "selective", "fixed"),
        dispatch=RULES[seed % len(RULES)],
        balancer=one_of("nginx", "haproxy", "envoy"),
        balancer_count=one_of(1, 1, min(len(nodes), 3)),
        detection_delay=one_of(0, 1),
        retries=one_of(0, 2),
        timeout=one_of(None, 2),
    )
    if stage.detection_delay and random.random() < 0.3:
        stage = replace(stage, ejection=Ejection(2, 1, 1))
    rack = SharedFailure("rack", tuple((None, node.name) for node in nodes[:3]), 0.02, 0.5)
    rate = one_of(0.3, 0.7) * sum(node.speed for node in nodes)
    profile = one_of((), (Period(3, 0.5), Period(1, 0), Period(1, 2)))
    return System(rate, (stage,), shared_failures=one_of((), (rack,)), load_profile=profile)


def any_pool_of_varying_speeds(seed):
    random, system = np.random.default_rng(seed), any_pool(seed)
    rules = [
        {"dispatch": "least_time", "balancer": "nginx"},
        {"dispatch": "least_time", "balancer": "traefik"},
        {"dispatch": "two_choices", "balancer": "traefik"},
        {"dispatch": "two_choices", "balancer": "envoy", "choice_count": 4},
        {"dispatch": "round_robin", "balancer": "traefik"},
        {"dispatch": "random"},
    ]
    curves = [{}, {"cores": 1.5}, {"slowdown": {3: 1.2, 9: 5}, "servers": UNLIMITED_SERVERS}]
    spells = [None, Degraded(0.2, 0.1, 0.3)]
    nodes = tuple(
        replace(node, **curves[random.integers(3)], degraded=spells[random.integers(2)])
        for node in system.nodes
    )
    return replace(system, stages=(replace(system.stages[0], nodes=nodes, **rules[seed % len(rules)]),))


def assert_shortcut_changes_nothing(system, scales, scenario, monkeypatch):
    model = build_model(system, "fine")
    settings = RunSettings(model, scales, system.arrival_rate, SkipLimits(0.01, 20), 10**6, 10**6, True)
    batches, advance = [], loop.advance

    def watched(state, until_work):
        state.batch["gap"] = 0
        outcome = advance(state, until_work)
        batches.append(state.batch["gap"].any())
        return outcome

    monkeypatch.setattr(loop, "advance", watched)
    quick = replicate(settings, Script((scenario,), ()))
    assert any(batches)
    batches.clear()
    model.start.run["has_shortcut"] = False
    plain = replicate(settings, Script((scenario,), ()))
    assert not any(batches)
    assert quick.baseline.entered > 1000
    np.testing.assert_equal(vars(quick.baseline), vars(plain.baseline))
    np.testing.assert_equal((quick.bins, quick.counts), (plain.bins, plain.counts))
    return quick.baseline


@pytest.mark.parametrize("seed", range(210))
def test_the_shortcut_changes_nothing_in_any_pool(seed, monkeypatch):
    system = any_pool(seed) if seed < 150 else any_pool_of_varying_speeds(seed)
    scenario = RunScenario(
        seed=seed, start=0, measured_from=5, until=5 + 8000 / system.arrival_rate, skips=False
    )
    assert_shortcut_changes_nothing(system, scales_of(system, 1, every_cause="fast"), scenario, monkeypatch)


@pytest.mark.parametrize(
    "name", [name for name, each in every_job.SYSTEMS.items() if each.is_pool and "quota" not in name]
)
def test_the_shortcut_changes_nothing_where_time_is_skipped(name, monkeypatch):
    system = every_job.SYSTEMS[name]
    scenario = RunScenario(
        seed=1, start=-10, measured_from=0, until=600, switches=((0, 0), (100, 0)), skips=True
    )
    scales = scales_of(system, 2000, every_cause="rare")
    assert assert_shortcut_changes_nothing(system, scales, scenario, monkeypatch).skipped > 0


def test_hazards_are_logarithms_to_rounding():
    random = np.random.default_rng(0)
    ends = 2.0 ** -random.uniform(1, 53, 2000)
    chances = np.concatenate([random.random(2000), ends, 1 - ends, [2.0**-53, np.sqrt(0.5), 0.5]])
    hazards = numba.njit(lambda each: [hazard_of(chance) for chance in each])(chances)
    np.testing.assert_allclose(hazards, -np.log(chances), rtol=1e-15)


def test_a_leaf_of_no_weight_is_never_drawn_however_the_sums_are_rounded():
    tree, streams = np.array([0, 4, 3, 1, 1, 0, 0.5, 0]), np.arange(2000, dtype=np.uint64) * STRIDE
    draw = numba.njit(lambda tree, streams: [draw_leaf(tree, 0, 4, stream) for stream in streams])
    assert set(draw(tree, streams)) == {0, 2}
