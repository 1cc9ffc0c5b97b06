"""Every feature against every method: each pair is refused, or agrees with an independent answer."""

import math
from dataclasses import fields, replace
from functools import cache

import pytest

from solver import Invalid, Node, Stage, System, Unsupported, evaluate
from solver.features import Feature, features
from solver.interface import Question
from solver.methods import METHODS, choose_method
from tests.reference import cases
from tests.solver.feature_cases import CASES, PLAIN

ANSWERS = cases("features")
SYSTEMS = {"PLAIN": PLAIN} | {feature.name: case[0] for feature, case in CASES.items()}
# For a method that states its error, and for one that says it cannot.
KNOWN, UNKNOWN = 0.02, 0.08
PRECISION = 0.03


@cache
def answer_of(name, method):
    return evaluate(SYSTEMS[name], method=method, precision=PRECISION)


def agrees(report, name, tolerance):
    """Within the tolerance, beyond the two intervals."""
    noise = (report.half_width_95, report.run.loss_half_width_95) if report.run else (0, 0)
    return all(
        abs(getattr(report, figure) - answer["value"])
        <= tolerance * answer["value"] + math.hypot(answer["half_width_95"], own) + 1e-9
        for (figure, answer), own in zip(ANSWERS[name].items(), noise, strict=True)
    )


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_method_refuses_a_feature_or_gets_it_right(name, method):
    system = SYSTEMS[name]
    if method != "auto" and (lacking := METHODS[method].lacks(system)):
        with pytest.raises(Unsupported, match=f"{method} cannot model .* Use .*simulation") as refusal:
            evaluate(system, method=method)
        assert refusal.value.facts["feature"] in {feature.field for feature in lacking}
        return
    report = answer_of(name, choose_method(system, Question(method=method)).name)
    states_error = report.error_estimate is not None or report.half_width_95 is not None
    assert agrees(report, name, KNOWN if states_error else UNKNOWN)
    assert states_error or any("approximat" in warning for warning in report.warnings)
    assert math.isfinite(METHODS[report.method].cost(system))


@pytest.mark.parametrize("feature", Feature)
def test_each_feature_has_a_case_that_would_show_it_being_ignored(feature):
    system, without = CASES[feature]
    assert feature in features(system).keys() - features(without).keys()
    assert not agrees(evaluate(without, precision=PRECISION), feature.name, UNKNOWN)


def test_every_field_is_a_feature_or_is_known_to_need_none():
    """A new field fails here until it is one or the other."""
    of_every_method = {
        "arrival_rate",
        "service_rate",
        "failure_rate",
        "repair_rate",
        "weight",
        "accepts_when_down",
    }
    under_another_feature = {"nodes", "next", "routing_table", "balancer", "refuses_when_all_down"}
    under_another_feature |= {"health_checks", "ejection", "cores"}
    no_effect_on_jobs = {"name", "address", "model", "time_unit", "max_rate", "measured_up_to", "retry_posts"}
    no_effect_on_jobs |= {"cost", "cost_per_job", "currency", "kind", "min_count", "max_count"}
    no_effect_on_jobs |= {"spare_kinds", "spare_failures"}
    declared = {part.name for kind in (Node, Stage, System) for part in fields(kind)}
    assert (
        declared - {each.field for each in Feature}
        == of_every_method | under_another_feature | no_effect_on_jobs
    )


@pytest.mark.parametrize("field", ["strategy", "dispatch"])
def test_a_new_value_cannot_pass_for_an_old_one(field):
    system = System.pool(12, PLAIN.nodes)
    object.__setattr__(system.stages[0], field, "novel")
    with pytest.raises(KeyError, match="novel"):
        evaluate(system)


def test_an_unknown_method_is_refused_with_the_known_ones():
    with pytest.raises(Invalid, match="auto, exact, reduced"):
        evaluate(PLAIN, method="guess")


def test_systems_that_differ_only_in_weights_or_names_are_not_equal():
    assert PLAIN.with_weights([5, 3, 2]) == PLAIN != PLAIN.with_weights([2, 3, 5])
    first = PLAIN.nodes[0]
    other = replace(first, name="other", weight=1)
    assert (first == other, first.behaviour == other.behaviour) == (False, True)
