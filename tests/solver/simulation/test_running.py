"""Seeds, mappers, progress, the report's shape and the compiled code's cache."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching

from solver.jit import entry_point
from solver.report import as_json
from solver.simulation import simulate
from solver.simulation.engine import event_loop
from solver.simulation.method import SIMULATION
from solver.simulation.statistics.cost import JOBS_A_SECOND
from solver.system import Node, System, TableRow
from tests.reference import case, system_of

POOL = system_of(case("lossy-pools", "mixed losses"))


def elsewhere(function, items):
    """As if on other machines, and in another order."""
    function, items = pickle.loads(pickle.dumps((function, items)))
    return reversed([pickle.loads(pickle.dumps(function(item))) for item in reversed(items)])


def in_a_new_process(code):
    root = Path(__file__).parents[3]
    environment = {**os.environ, "PYTHONPATH": str(root)}
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()


def test_the_answer_depends_only_on_the_seed(monkeypatch):
    options = {"precision": 0.05, "percentiles": (99,)}
    report = simulate(POOL, seed=7, **options)
    assert simulate(POOL, seed=8, **options).mean_response_time != report.mean_response_time
    assert simulate(POOL, seed=7, mapper=elsewhere, **options) == report
    monkeypatch.setattr(event_loop, "WORK_PER_CALL", 777)
    assert simulate(POOL, seed=7, **options) == report


def test_progress_comes_from_inside_a_replication_and_can_stop_it(monkeypatch):
    monkeypatch.setattr(event_loop, "WORK_PER_CALL", 100)
    seen = []
    simulate(POOL, max_jobs=100_000, progress=seen.append)
    steps = np.diff([each.done for each in seen])
    assert steps.min() == 0
    assert np.median(steps[steps > 0]) == 100
    assert seen[-1].done == seen[-1].total

    def interrupt(progress):
        if progress.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(POOL, progress=interrupt)


def test_the_report_adds_up():
    report = simulate(POOL, precision=0.02, percentiles=(50, 99.9))
    assert (report.method, report.stages, report.warnings) == ("simulation", None, [])
    assert list(report.percentiles) == list(report.nodes[0].percentiles) == ["p50", "p99.9"]
    assert sum(as_json(report.loss_by_cause).values()) == pytest.approx(report.loss_probability)
    assert sum(node.throughput for node in report.nodes) == pytest.approx(report.throughput)
    assert sum(node.traffic_share for node in report.nodes) == pytest.approx(1)
    job_time = sum(node.throughput * node.mean_response_time for node in report.nodes)
    assert job_time / report.throughput == pytest.approx(report.mean_response_time)
    for node, described in zip(report.nodes, POOL.nodes, strict=True):
        assert node.utilisation == pytest.approx(node.throughput / described.capacity)


def test_an_idle_standby_has_no_time():
    system = System.pool(1, [Node("a", 2, weight=1), Node("b", 2, weight=0)])
    standby = simulate(system, precision=0.05, percentiles=(50,)).nodes[1]
    assert (standby.throughput, standby.mean_response_time, standby.percentiles) == (0, None, None)


def test_a_table_is_followed_and_listed():
    nodes = [Node("a", 5, 1, 1), Node("b", 5)]
    system = System.pool(1, nodes, "table", [TableRow((), {"a": 1})])
    report = simulate(system, precision=0.05)
    assert [node.traffic_share for node in report.nodes] == pytest.approx([0.5, 0.5], abs=0.01)
    assert [entry.weights for entry in report.routing_table] == [{"a": 1, "b": 0}, {"a": 0, "b": 1}]


def test_numba_is_imported_late_and_its_work_is_cached():
    simulate(POOL, max_jobs=1_000)
    code = """
import sys
from solver.simulation import simulate
from solver.system import Node, System
early = "numba" in sys.modules
simulate(System.pool(1, [Node("a", 2)]), max_jobs=1_000)
from solver.simulation.engine.compiled.loop import advance
print(early, len(advance.stats.cache_hits), len(advance.stats.cache_misses))
"""
    assert in_a_new_process(code) == "False 1 0"


def test_code_compiles_with_nowhere_to_write(monkeypatch):
    def refuse(_locator):
        raise PermissionError

    def double(number):
        return 2 * number

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = entry_point(double)
    assert compiled(2) == 4
    assert compiled.stats.cache_path is None


@pytest.mark.parametrize("load", [0.3, 0.6, 0.8])
def test_the_cost_and_the_total_are_known_beforehand(load):
    system, seen = System.pool(load, [Node("a", 1)]), []
    report = simulate(system, progress=seen.append)
    assert 1 / 3 < SIMULATION.cost(system) * JOBS_A_SECOND / report.run.jobs < 3
    assert 1 / 3 < seen[0].total / seen[-1].total < 3
    assert all(each.done <= each.total for each in seen)
