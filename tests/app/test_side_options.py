import pytest

from app import side_options
from app.operations import OPERATIONS
from app.operations.files import SideFileKind
from app.options.analysis import OptimiseOptions, QueueOptions
from app.options.base import Options
from app.options.incidents import EstimateOptions
from app.side_options import parse_options, side_fields
from solver.errors import Invalid


class TraceOptions(Options):
    node_column: str | None = None
    work_column: str | None = None


@pytest.fixture
def two_logs(monkeypatch):
    kinds = {"incidents": SideFileKind(EstimateOptions, ""), "trace": SideFileKind(TraceOptions, "")}
    monkeypatch.setattr(side_options, "SIDE_FILES", kinds)


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_no_name_is_listed_twice(operation):
    listed = side_fields(operation.options)
    names = [*operation.options.model_fields, *listed, *(name for each in listed.values() for name in each)]
    assert len(names) == len(set(names))


def test_a_name_that_is_taken_gets_the_files_name_before_it(two_logs):
    listed = side_fields(OptimiseOptions)
    assert {"since", "node_column", "incidents_node_column", "incidents_time_unit"} <= set(
        listed["incidents"]
    )
    assert set(listed["trace"]) == {"trace_node_column", "work_column"}
    assert side_fields(QueueOptions) == {}


def test_each_option_reaches_its_own_file(two_logs):
    pairs = [("time_unit", "ms"), ("incidents_time_unit", "h"), ("where", "a=1"), ("incidents_where", "b=2")]
    pairs += [("trace_node_column", "host"), ("work_column", "tokens")]
    own, theirs = parse_options(OptimiseOptions, pairs, ["incidents", "trace"])
    assert own == OptimiseOptions(time_unit="ms")
    assert theirs == {
        "incidents": EstimateOptions(time_unit="h", where=("a=1", "b=2")),
        "trace": TraceOptions(node_column="host", work_column="tokens"),
    }


@pytest.mark.parametrize("file", ["incidents", "trace"])
def test_a_shared_name_means_the_one_file_that_was_given(two_logs, file):
    assert parse_options(OptimiseOptions, [("node_column", "host")], [file])[1][file].node_column == "host"


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("node_column", ["incidents", "trace"], "incidents_node_column or trace_node_column"),
        ("since", ["trace"], "needs --incidents FILE"),
        ("work_colum", ["trace"], "Did you mean 'work_column'"),
        ("metod", [], "Did you mean 'method'"),
        ("incidents", [], "multipart"),
        ("incidents_date_order", ["incidents"], "incidents file.*'dmy'"),
    ],
)
def test_a_refusal_names_the_option_as_it_was_written(two_logs, name, given, words):
    with pytest.raises(Invalid, match=words) as refusal:
        parse_options(OptimiseOptions, [(name, "x")], given)
    assert refusal.value.facts["field"] == name
