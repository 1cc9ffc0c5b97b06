from dataclasses import replace

import numpy as np
import pytest

from optimise.weights import as_reported, optimise
from solver import Invalid, Node, Stage, System, Unstable, evaluate


def line(rate, *stages, strategy="selective"):
    return System(
        rate, tuple(Stage(tuple(nodes), strategy, name=f"s{at}") for at, nodes in enumerate(stages))
    )


BURSTY = line(
    8, [Node("a", 30, 0.01, 0.1)], [Node("b", 14, 0.01, 0.2), Node("c", 4, 0.01, 0.2)], strategy="fixed"
)
LOSSY = line(
    8,
    [Node("a", 9, 0.2, 1, on_failure="flush"), Node("b", 6, 0.1, 1)],
    [Node("c", 14, 0.1, 1)],
)


def test_jacksons_network_gets_the_square_root_rule():
    speeds = np.array([9.0, 4.0])
    stage = Stage((Node("a", 9), Node("b", 4)), name="x", next={"x": 0.5})
    report = optimise(System(4, (stage,)))
    best = (speeds - np.sqrt(speeds) * (13 - 8) / 5) / 8
    assert [node.weight for node in report.nodes] == pytest.approx(best, abs=1e-4)
    assert (report.error_estimate, report.search.converged) == (0, True)


@pytest.mark.parametrize(("method", "search"), [("auto", "gradient"), ("two_stage", "nelder_mead")])
def test_the_answer_is_its_own_value_and_beats_its_neighbours(method, search):
    report = optimise(BURSTY, method=method, search=search)
    best = as_reported(BURSTY, report)
    assert evaluate(best, method=method).mean_response_time == pytest.approx(
        report.mean_response_time, rel=1e-6
    )
    assert report.search.converged
    assert report.baselines["capacity"].gain >= 0
    assert report.baselines["equal"].mean_response_time is None
    share = report.nodes[1].weight
    for other in (share - 0.015, share + 0.015):
        neighbour = evaluate(best.with_weights([1, other, 1 - other]), method=method)
        assert neighbour.mean_response_time > report.mean_response_time
    # Bursts move the best weights away from those of the stage alone.
    alone = as_reported(BURSTY, optimise(BURSTY, method="isolated"))
    assert report.mean_response_time < evaluate(alone, method=method).mean_response_time


def test_many_weights_are_blended_and_say_so():
    nodes = [Node(f"n{at}", 2 + at, 0.05, 0.5) for at in range(6)]
    system = line(12, nodes, nodes, strategy="fixed")
    report = optimise(system, precision=0.1)
    assert any("blended" in warning and "on simulation" in warning for warning in report.warnings)
    assert report.baselines["capacity"].gain > 0


def test_loss_is_bounded_for_the_whole_network():
    default = optimise(LOSSY)
    assert default.loss_probability <= default.baselines["capacity"].loss_probability * (1 + 1e-9)
    bound = 0.7 * default.loss_probability
    tighter = optimise(LOSSY, max_loss=bound)
    assert 0.98 * bound < tighter.loss_probability <= bound
    with pytest.raises(Invalid, match="cannot be met"):
        optimise(LOSSY, max_loss=1e-6, method="isolated")


def test_tables_are_found_for_every_stage():
    system = line(8, *[[Node("a", 10, 0.1, 0.5), Node("b", 6, 0.1, 1)]] * 2, strategy="table")
    report = optimise(system)
    assert all(len(stage.routing_table) == 4 for stage in report.stages)
    assert evaluate(as_reported(system, report)).mean_response_time == pytest.approx(
        report.mean_response_time, rel=1e-6
    )


def test_overload_gives_the_highest_rate_with_the_best_weights():
    with pytest.raises(Unstable, match=r"stage 's1'.*the best weights") as caught:
        optimise(replace(BURSTY, arrival_rate=20))
    assert caught.value.facts["max_arrival_rate"] == pytest.approx(18 * 0.2 / 0.21)
