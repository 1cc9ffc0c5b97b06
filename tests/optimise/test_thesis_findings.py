"""What section 4.3 of the thesis observes."""

import numpy as np
import pytest

from optimise import optimise
from solver import evaluate
from tests.reference import case, system_of

FIXED, FIXED_ONE, SELECTIVE, SELECTIVE_ONE = (
    system_of(case("pools", f"Thomas fig. 4.3, {name}"))
    for name in ("fixed(2)", "fixed(1)", "selective(2)", "selective(1)")
)


def mean(system, share):
    return evaluate(system.with_weights([share, 1 - share])).mean_response_time


def best_share(system):
    return optimise(system).nodes[0].weight


def test_a_strategies_coincide_at_the_ends():
    assert mean(FIXED, 1) == pytest.approx(mean(FIXED_ONE, 1))
    assert mean(SELECTIVE, 1) == pytest.approx(mean(SELECTIVE_ONE, 1))
    assert mean(FIXED_ONE, 0) == pytest.approx(mean(SELECTIVE_ONE, 0))


@pytest.mark.parametrize(("selective", "fixed"), [(SELECTIVE, FIXED), (SELECTIVE_ONE, FIXED_ONE)])
def test_b_selective_curves_are_lower_and_flatter(selective, fixed):
    def cost_of_missing_the_best(system):
        best = best_share(system)
        return np.array([mean(system, best + miss) for miss in (-0.3, -0.1, 0.1)]) - mean(system, best)

    assert all(mean(selective, share) < mean(fixed, share) for share in np.linspace(0.05, 1, 20))
    assert (cost_of_missing_the_best(selective) < cost_of_missing_the_best(fixed)).all()


@pytest.mark.parametrize("system", [FIXED, SELECTIVE, SELECTIVE_ONE])
def test_c_the_faster_server_gets_seven_or_eight_tenths(system):
    assert round(best_share(system), 1) in (0.7, 0.8)


def test_d_under_fixed_one_the_faster_server_gets_less():
    assert round(best_share(FIXED_ONE), 1) == 0.4


def test_fixed_can_beat_selective():
    system = system_of(case("pools", "Thomas 4.3 counter-example, fixed"))
    assert (
        optimise(system).mean_response_time < optimise(system.with_strategy("selective")).mean_response_time
    )
