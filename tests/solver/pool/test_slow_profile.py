"""The method `slow_profile`, against closed forms and against a chain carried round the cycle."""

from dataclasses import replace

import numpy as np
import pytest

from solver import Node, Period, System, Unstable, Unsupported, evaluate
from solver.interface import Question
from solver.methods import choose_method
from solver.pool.slow_profile import MOST_LEVELS, Profile
from tests.solver.pool.periodic_chain import periodic_figures, profiled_pool


def one_server(*periods):
    return replace(System.pool(5, [Node("a", 10)]), load_profile=tuple(Period(*each) for each in periods))


def chosen(system):
    return choose_method(system, Question()).name


def test_figures_are_weighted_by_jobs():
    report = evaluate(one_server((3e5, 0.4), (1e5, 1.6), (4e5, 0)), percentiles=(99,), queue_lengths=True)
    jobs, spare = np.array([3, 4]) / 7, np.array([8.0, 2.0])
    assert report.method == "slow_profile"
    assert report.mean_response_time == pytest.approx(jobs @ (1 / spare))
    assert jobs @ np.exp(-spare * report.percentiles["p99"]) == pytest.approx(0.01)
    assert report.throughput == pytest.approx((3 * 2 + 8) / 8)
    assert report.nodes[0].queue_length_distribution[0] == pytest.approx(1 - 14 / 80)


def test_many_factors_take_few_levels():
    factors = np.random.default_rng(0).uniform(0.1, 1.8, 5_000)
    system = one_server(*((1e5, factor) for factor in factors))
    assert len(Profile.of(system).mixture().factors) == MOST_LEVELS
    expected = np.average(1 / (10 - 5 * factors), weights=factors)
    assert evaluate(system, method="slow_profile").mean_response_time == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(16))
def test_the_estimate_covers_the_error(seed):
    system = profiled_pool(seed)
    report, (mean, loss) = evaluate(system, method="slow_profile"), periodic_figures(system)
    assert report.mean_response_time == pytest.approx(mean, rel=report.error_estimate)
    is_doubted = any("slow_profile" in warning for warning in report.warnings)
    assert (chosen(system) == "simulation") == is_doubted
    assert is_doubted or report.loss_probability == pytest.approx(loss, rel=0.01)


def test_a_quick_profile_is_left_to_simulation():
    assert [chosen(one_server((length, 0.4), (length, 1.6))) for length in (1, 1e4)] == [
        "simulation",
        "slow_profile",
    ]


def test_periods_must_outlast_an_outage_s_backlog():
    def pool(load):
        nodes = [Node(name, 20, 1e-6, 1e-3, accepts_when_down=False, servers=50) for name in "ab"]
        return replace(System.pool(2_000 * load, nodes), load_profile=(Period(600, 0.5), Period(600, 1)))

    assert [chosen(pool(load)) for load in (0.3, 0.7)] == ["slow_profile", "simulation"]


def test_an_overloaded_peak_has_no_steady_answer():
    system = one_server((1e5, 0.2), (1e4, 2.5))
    assert chosen(system) == "simulation"
    with pytest.raises(Unsupported, match="peak of the load_profile"):
        evaluate(system, method="slow_profile")
    with pytest.raises(Unstable):
        evaluate(one_server((1e5, 2), (1e5, 2.5)), method="slow_profile")
