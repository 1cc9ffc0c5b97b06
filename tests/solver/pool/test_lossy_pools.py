from dataclasses import astuple

import pytest

from solver.evaluation import evaluate
from tests.reference import each_case, system_of
from tests.solver.pool.lossy_pools import errors, random_lossy_pool


@each_case("lossy-pools")
@pytest.mark.parametrize(("method", "within"), [("exact", 1e-6), ("reduced", 1e-2)])
def test_reference_pools(case, method, within):
    report = evaluate(system_of(case), method=method)
    assert [node.mean_jobs for node in report.nodes] == pytest.approx(case["mean_jobs"], rel=within)
    assert report.loss_probability == pytest.approx(case["loss_probability"], rel=within)
    assert sum(astuple(report.loss_by_cause)) == pytest.approx(report.loss_probability)
    if "mean_response_time" in case:
        assert report.mean_response_time == pytest.approx(case["mean_response_time"], rel=within)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_reduced_is_within_one_percent_of_exact(seed):
    assert max(errors(random_lossy_pool(seed, 5))) < 0.01
