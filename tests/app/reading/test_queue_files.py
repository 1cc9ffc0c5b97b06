import json
import runpy
from pathlib import Path

import pytest

from app.reading.queues import read_queue
from solver.errors import Invalid, TooLarge, Unsupported
from solver.queues import solve_queue
from solver.report import as_json
from tests.reference import case, each_case

EXAMPLES = Path(__file__).parents[3] / "examples" / "queues"
MODULATED, PRIORITY, MULTIPROCESSOR = (
    "lose-all-but-head-1",
    "priority-batch-flush-1",
    "resampling-idle-fail-1",
)
ABSENT = object()


def answer(document):
    return as_json(solve_queue(read_queue(json.dumps(document).encode())))


def changed(name, changes):
    """A reference queue with the values at some dotted paths replaced."""
    document = case("single-queues", name)["queue"]
    for path, value in changes.items():
        *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
        part = document
        for step in steps:
            part = part[step]
        if value is ABSENT:
            del part[last]
        else:
            part[last] = value
    return document


@each_case("single-queues")
def test_reference_cases(case):
    found, expected = answer(case["queue"]), case["expected"]
    classes = zip(found["classes"], expected["classes"], strict=True) if "classes" in expected else ()
    for figures, wanted in [(found, expected), *classes]:
        for name in wanted.keys() - {"classes"}:
            assert figures[name] == pytest.approx(wanted[name], rel=1e-8), name
    assert found["error_estimate"] == 0


def test_units_are_converted_to_the_time_unit():
    changes = {
        "time_unit": "minutes",
        "failure_rate": "24/h",
        "repair.mean": "48s",
        "service_rates.0": "1/12s",
    }
    found = answer(changed(PRIORITY, changes | {"arrivals_up.batches.0.probability": "30%"}))
    assert found["time_unit"] == "min"
    assert found["mean_response_time"] == pytest.approx(0.5969423679, rel=1e-9)


def test_probabilities_that_miss_1_by_rounding_are_rescaled():
    thirds = [
        [{"jobs": [n, 1], "probability": p} for n in range(3)] for p in (1 / 3, 0.333333, 0.333334, 0.33333)
    ]
    exact, *rounded = (
        answer(changed(PRIORITY, {"arrivals_up.batches": each}))["mean_jobs"] for each in thirds
    )
    assert rounded == pytest.approx([exact] * 3, rel=1e-14)


@pytest.mark.parametrize("name", [PRIORITY, MULTIPROCESSOR])
def test_repairs_without_failures_get_a_warning(name):
    assert "nothing fails" in answer(changed(name, {"failure_rate": None}))["warnings"][0]


def test_the_shortest_files_are_the_plain_queue():
    for document in (
        {"kind": "Modulated", "states": [{"name": 1, "arrival_rate": 2, "service_rate": 3}]},
        {"kind": "priority", "service_rates": [3], "arrivals_up": {"rate": 2}},
        {
            "kind": "multiprocessor",
            "processors": 1.0,
            "arrival_rate": 2,
            "service_rate": 3,
            "queue_limit": None,
        },
    ):
        assert answer(document)["mean_response_time"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "path", "value", "error", "field", "words"),
    [
        (MODULATED, "kind", ABSENT, Invalid, "kind", "modulated, priority, multiprocessor"),
        (MODULATED, "kind", ["priority"], Invalid, "kind", "not a list"),
        (MODULATED, "processors", 2, Invalid, "processors", "not a known field"),
        (MODULATED, "states", [], Invalid, "states", "at least one"),
        (MODULATED, "states", [{}] * 257, TooLarge, "states", "256"),
        (MODULATED, "states.1.name", "up", Invalid, "states[1].name", "'up'"),
        (MODULATED, "states.0.arrival_rate", -1, Invalid, "states[0].arrival_rate", "negative"),
        (MODULATED, "states.0.service_rate", 1e300, Unsupported, "states[0].service_rate", "unit"),
        (MODULATED, "transitions.0.from", "sideways", Invalid, "transitions[0].from", "'sideways'"),
        (MODULATED, "transitions.0.from", ABSENT, Invalid, "transitions[0].from", "required"),
        (MODULATED, "transitions.0.efect", "keep", Invalid, "transitions[0].efect", "'effect'"),
        (MODULATED, "transitions.0.effect", "drop", Invalid, "transitions[0].effect", "flush_waiting"),
        (MODULATED, "transitions.1.rate", float("nan"), Invalid, "transitions[1].rate", "NaN"),
        (MODULATED, "initial_state", "x", Invalid, "initial_state", "unknown state"),
        (PRIORITY, "service_rates", [1, 2, 3], Invalid, "service_rates", "one class or two"),
        (PRIORITY, "service_rates.1", 0, Invalid, "service_rates[1]", "above 0"),
        (PRIORITY, "repair", ABSENT, Invalid, "repair", "needs a repair"),
        (PRIORITY, "repair.distribution", "erlang", Invalid, "repair.shape", "needs a shape"),
        (PRIORITY, "repair.shape", 3, Invalid, "repair.shape", "not exponential"),
        (PRIORITY, "arrivals_up.batches", ABSENT, Invalid, "arrivals_up.batches", "at least 1"),
        (PRIORITY, "arrivals_up.batches.0.probability", 0.299, Invalid, "arrivals_up.batches", "0.999"),
        (PRIORITY, "arrivals_down.batches.0.probability", 0.7, Invalid, "arrivals_down.batches", "1.1"),
        (PRIORITY, "arrivals_up.batches.1.jobs", [1], Invalid, "arrivals_up.batches[1].jobs", "2, not 1"),
        (PRIORITY, "arrivals_up.batches.1.jobs.0", 1.5, Invalid, "arrivals_up.batches[1].jobs[0]", "whole"),
        (PRIORITY, "arrivals_up.batches.1.jobs.0", 1e9, TooLarge, "arrivals_up.batches[1].jobs[0]", "limit"),
        (MULTIPROCESSOR, "processors", 0, Invalid, "processors", "at least 1"),
        (MULTIPROCESSOR, "processors", True, Invalid, "processors", "number"),
        (MULTIPROCESSOR, "processors", 129, TooLarge, "processors", "128"),
        (MULTIPROCESSOR, "repair_rate", ABSENT, Invalid, "repair_rate", "above 0"),
        (MULTIPROCESSOR, "resample_probability", 1.01, Invalid, "resample_probability", "0 to 1"),
        (MULTIPROCESSOR, "negative_rates", [1, 1], Invalid, "negative_rates", "3 entries"),
        (MULTIPROCESSOR, "time_unit", "fortnight", Invalid, "time_unit", "min"),
    ],
)
def test_bad_input_names_its_field(name, path, value, error, field, words):
    with pytest.raises(error) as refusal:
        answer(changed(name, {path: value}))
    assert refusal.value.facts["field"] == field
    assert words in refusal.value.detail


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_examples_are_solved_without_a_warning(path):
    report = solve_queue(read_queue(path.read_bytes()))
    assert report.mean_response_time > 0
    assert report.warnings == []


def test_negative_customers_matched_on_the_mean_miss_the_distribution(capsys):
    runpy.run_path(str(EXAMPLES / "negative_customers.py"), run_name="__main__")
    truth, *imitations = (
        [float(cell) for cell in line.split("|")[3:-1]] for line in capsys.readouterr().out.splitlines()[2:]
    )
    assert len(imitations) == 3
    for mean, _, full, empty_and_down, _ in imitations:
        assert mean == truth[0]
        assert abs(full / truth[2] - 1) > 0.05
        assert empty_and_down < 0.9 * truth[3]
