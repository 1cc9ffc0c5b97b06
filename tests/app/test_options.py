import pytest

from app.operations import OPERATIONS
from app.options.analysis import OptimiseOptions, SweepOptions
from app.options.incidents import EstimateOptions
from solver.errors import Invalid, TooLarge


@pytest.mark.parametrize("written", ["50,99.9", "p50, P99.9", "50%,99.9%,", ["50", "99.9,50"], (50, 99.9)])
def test_percentiles_may_be_written_in_the_usual_ways(written):
    assert OptimiseOptions.parse({"percentiles": written}).percentiles == (50, 99.9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("percentiles", "100"),
        ("percentiles", "0"),
        ("percentiles", "nan"),
        ("objective", "p100"),
        ("objective", "median"),
        ("tolerance", "inf"),
        ("tolerance", "0"),
        ("max_loss", "1.5"),
        ("seed", "-1"),
        ("method", "fastest"),
        ("verify", "perhaps"),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(Invalid, match=f"The option {name} must") as refusal:
        OptimiseOptions.parse({name: value})
    assert refusal.value.facts == {"field": name}


def test_an_unknown_option_suggests_the_nearest():
    with pytest.raises(Invalid, match="Did you mean 'max_loss'"):
        OptimiseOptions.parse({"max-loss": "0.1"})


def test_a_missing_option_is_named():
    with pytest.raises(Invalid, match="The option stop is required"):
        SweepOptions.parse({"start": "1"})


def test_only_lists_may_be_repeated():
    assert EstimateOptions.parse_pairs([("where", "a=1,2"), ("where", "b!=3")]).where == ("a=1,2", "b!=3")
    with pytest.raises(Invalid, match="more than once"):
        OptimiseOptions.parse_pairs([("method", "exact"), ("method", "reduced")])


def test_the_american_spelling_is_accepted():
    assert SweepOptions.parse({"start": 1, "stop": 2, "optimize": "true"}).optimise


def test_too_many_percentiles_are_refused():
    with pytest.raises(TooLarge, match="20 percentiles"):
        OptimiseOptions.parse({"percentiles": list(range(1, 22))})


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_every_option_is_described(operation):
    assert all(field.description for field in operation.options.model_fields.values())
