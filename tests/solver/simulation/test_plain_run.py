"""One plain run needs only the engine."""

from dataclasses import replace

import pytest

from solver.simulation.engine.plain_run import run_plain
from solver.system import Node, Period, System
from tests.reference import case, system_of
from tests.solver.simulation.test_running import in_a_new_process


def test_a_plain_run_loads_no_other_part_of_the_simulator():
    code = """
import sys
from solver.simulation.engine.plain_run import run_plain
from solver.system import Node, System
assert run_plain(System.pool(1, [Node("a", 2, 0.1, 1)]), 100).completed > 50
print(*sorted({name.split(".")[2] for name in sys.modules if name.startswith("solver.simulation.")}))
"""
    # `method` and `study` are the package's entry points, which load the rest only when they are called.
    assert in_a_new_process(code) == "engine method study"


def test_a_plain_run_agrees_with_the_reference():
    reference = case("lossy-pools", "mixed losses")
    system = system_of(reference)
    run = run_plain(system, 2e6 / system.arrival_rate, warm_up=1e4 / system.arrival_rate)
    assert run.lost / run.arrived == pytest.approx(reference["loss_probability"], rel=0.05)
    assert run.mean_jobs == pytest.approx(reference["mean_jobs"], rel=0.05)


def test_an_overloaded_run_ends_with_its_backlog():
    system = replace(System.pool(3, [Node("a", 2)]), load_profile=(Period(5, 0.5), Period(5, 1.5)))
    run = run_plain(system, 100_000)
    assert run.jobs_left == run.arrived - run.completed == pytest.approx(100_000, rel=0.03)
    assert run_plain(system, 100_000).mean_response_time == run.mean_response_time
    assert run_plain(system, 100_000, seed=1).mean_response_time != run.mean_response_time
