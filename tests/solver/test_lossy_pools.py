from dataclasses import astuple

import numpy as np
import pytest

from solver.evaluation import evaluate
from solver.system import Node, System
from tests.reference import each_case, system_of


def random_lossy_pool(seed, size):
    random = np.random.default_rng(seed)
    nodes = []
    for index in range(size):
        servers, speed, repair_rate = (
            int(random.choice([1, 2, 6])),
            random.uniform(1, 4),
            10 ** random.uniform(-2, 0),
        )
        nodes.append(
            Node(
                f"n{index}",
                service_rate=speed / servers,
                failure_rate=repair_rate * 10 ** random.uniform(-2.5, -0.8),
                repair_rate=repair_rate,
                weight=speed * random.uniform(0.9, 1.1),
                accepts_when_down=bool(random.random() < 0.6),
                servers=servers,
                queue_limit=[None, 10, 60][random.integers(3)],
                on_failure=str(random.choice(["keep", "lose_current", "flush", "flush_waiting"])),
                repair_cv=float(random.choice([1, 1, 3, 0.75])),
            )
        )
    load = random.uniform(0.3, 0.75) * sum(node.capacity for node in nodes)
    return System.pool(load, nodes, "fixed" if seed % 4 == 3 else "selective")


@each_case("lossy-pools")
@pytest.mark.parametrize(("method", "within"), [("exact", 1e-6), ("reduced", 1e-2)])
def test_reference_pools(case, method, within):
    report = evaluate(system_of(case), method=method)
    assert [node.mean_jobs for node in report.nodes] == pytest.approx(case["mean_jobs"], rel=within)
    assert report.loss_probability == pytest.approx(case["loss_probability"], rel=within)
    assert sum(astuple(report.loss_by_cause)) == pytest.approx(report.loss_probability)
    if "mean_response_time" in case:
        assert report.mean_response_time == pytest.approx(case["mean_response_time"], rel=within)


@pytest.mark.parametrize("seed", range(4))
def test_reduced_is_within_one_percent_of_exact(seed):
    system = random_lossy_pool(seed, 5)
    reduced, exact = (evaluate(system, method=method, percentiles=(99,)) for method in ("reduced", "exact"))
    assert reduced.mean_response_time == pytest.approx(exact.mean_response_time, rel=0.01)
    assert reduced.loss_probability == pytest.approx(exact.loss_probability, rel=0.01)
    assert reduced.percentiles == pytest.approx(exact.percentiles, rel=0.01)
