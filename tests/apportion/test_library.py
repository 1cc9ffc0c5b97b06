"""`import apportion`."""

import inspect
import io
import os
import pickle
import subprocess
import sys
from datetime import timedelta
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import apportion
import solver
from app.operations import OPERATIONS, Context
from tests.reference import DATA
from tests.server import ROOT

FUNCTIONS = "read evaluate optimise recommend simulate sweep headroom estimate fit export cheapest steer"
ERRORS = "ApportionError Infeasible Invalid TooLarge Unreadable Unstable Unsupported"
TYPES = (
    "Alternative Baseline Estimate Export Fit Headroom Losses Margin NoHeadroom Node NodeReport Period "
    "Progress Recommendation Report SharedFailure Stage StageReport Sweep System TableRow "
    "Cheapest Degraded SteeredNode SteeringDecision"
)
FACTORY = DATA / "inputs/systems/factory.csv"
# Two M/M/1 queues. At equal weights each has a mean of 1 / (300 - 100) s.
PLAIN = {"arrival_rate": 200, "nodes": [{"name": name, "service_rate": 300} for name in "ab"]}
LOG = "node,start,end\na,0,10\nb,50,55\na,100,130\nb,190,200\n"


def test_the_public_names():
    assert sorted(apportion.__all__) == sorted(f"{FUNCTIONS} {ERRORS} {TYPES}".split())
    for name in FUNCTIONS.split():
        function = getattr(apportion, name)
        parameters = inspect.signature(function).parameters
        assert all(f"{each}:" in function.__doc__ for each in (*parameters, "Raises"))
        assert set(function.__annotations__) == {*parameters, "return"}
    assert all(inspect.isclass(getattr(apportion, name)) for name in TYPES.split())
    assert all(issubclass(getattr(apportion, name), apportion.ApportionError) for name in ERRORS.split())


EXPECTED = solver.System.pool(
    5, [solver.Node("a", 250, 1 / 3600, 1 / 60, servers=2), solver.Node("b", 10, servers=4)]
)
TEXT = "name,service_time,mttf,mttr,servers\na,4ms,1h,60,2\nb,0.1,,,4\n"
FRAME = pd.DataFrame(
    {
        "name": ["a", "b"],
        "Service time (ms)": np.array([4, 100], dtype=np.float32),
        "mttf": pd.to_timedelta(["1h", None]),
        "mttr": pd.array([60, None], dtype="Int64"),
        "workers": [2.0, 4.0],
        "queue_limit": [np.nan, np.nan],
    }
)
NODES = [
    {
        "name": "a",
        "service_time": timedelta(milliseconds=4),
        "mttf": "1h",
        "mttr": np.int64(60),
        "servers": 2.0,
    },
    {
        "name": np.str_("b"),
        "service_time": np.float32(0.1),
        "mttf": np.nan,
        "mttr": pd.NA,
        "servers": np.uint8(4),
    },
]
SOURCES = {
    "text": TEXT,
    "bytes": TEXT.encode("utf-16"),
    "dict": {"nodes": tuple(NODES), "accepts_when_down": np.True_},
    "list": NODES,
    "frame": FRAME,
    "frame of objects": pd.DataFrame(NODES),
    "named index": FRAME.set_index("name"),
    "index of text": FRAME.set_index("name").rename_axis(None),
    "frame in a dict": {"nodes": pd.DataFrame(NODES)},
    "system": EXPECTED,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_source_gives_the_same_system(kind):
    system = apportion.read(SOURCES[kind], arrival_rate="300/min")
    assert (system, system.warnings) == (EXPECTED, ())
    assert type(system.nodes[0].servers) is int


def test_paths_and_open_files(tmp_path):
    (path := tmp_path / "pool: one, [new].csv").write_text(TEXT)
    for source in (path, str(path), io.StringIO(TEXT), io.BytesIO(TEXT.encode())):
        assert apportion.read(source, arrival_rate=5) == EXPECTED


def test_a_frame_may_hold_percentiles_and_lists():
    nodes = [
        {"service_time": {"p50": "1s", "p99": "9s"}},
        {"service_time": 1, "service_shape": np.array([1, 2.5])},
    ]
    assert apportion.read(pd.DataFrame(nodes), arrival_rate=1) == apportion.read(nodes, arrival_rate=1)


def test_read_takes_the_files_fields_as_keywords():
    system = apportion.read(
        FRAME, arrival_rate=5, retries=2, timeout=timedelta(seconds=3), dispatch="round_robin"
    )
    assert system == EXPECTED.with_pool_fields(retries=2, timeout=3, dispatch="round_robin")
    assert apportion.read(arrival_rate=5, nodes=NODES) == EXPECTED


@pytest.mark.parametrize(
    ("source", "options", "error", "words"),
    [
        ("absent.json", {}, apportion.Unreadable, "Cannot read .*absent.json"),
        ("", {}, apportion.Unreadable, "empty"),
        (None, {}, apportion.Unreadable, "empty"),
        (3, {}, apportion.Invalid, "not a value of type int"),
        ({"nodes": [object()]}, {}, apportion.Invalid, "type object"),
        (PLAIN | {"arrival_rate": np.inf}, {}, apportion.Invalid, "finite"),
        (FRAME.assign(workers=2.5), {}, apportion.Invalid, "2 rows cannot be read"),
        (PLAIN, {"percentile": 99}, apportion.Invalid, "Did you mean 'percentiles'"),
        (PLAIN, {"tolerance": np.nan}, apportion.Invalid, "tolerance"),
        (PLAIN, {"arrival_rate": 700}, apportion.Unstable, "600"),
    ],
)
def test_refusals(source, options, error, words):
    with pytest.raises(error, match=words):
        apportion.evaluate(source, **options)


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        ("evaluate", "feedback.json", {"method": "isolated"}),
        (
            "optimise",
            "thesis-figure-4.8.json",
            {"strategy": "table", "percentiles": "99", "sensitivity": True},
        ),
        ("optimise", "servers.csv", {"arrival_rate": "9000/min", "max_load": 0.8}),
        ("simulate", "thesis-figure-4.8.json", {"precision": 0.2, "seed": 3}),
        ("sweep", "gateway.json", {"start": "100/s", "stop": 1e4, "points": 2}),
        ("headroom", "thesis-figure-4.8.json", {"target": "1s"}),
        ("headroom", "gateway.json", {"target": "1us"}),
        ("estimate", "incidents.csv", {}),
    ],
)
def test_an_answer_is_the_http_answer_and_shows_itself(name, file, options):
    operation, path = OPERATIONS[name], ROOT / "examples" / file
    answer = getattr(apportion, name)(path, **options)
    assert answer.to_dict() == operation.run(path.read_bytes(), operation.options.parse(options), Context())
    assert pickle.loads(pickle.dumps(answer)) == answer
    assert repr(answer) == str(answer)
    assert "None" not in str(answer)
    assert "<table>" in answer._repr_html_()


def test_a_report_has_the_solvers_types_a_table_and_a_frame():
    report = apportion.evaluate(PLAIN, percentiles=np.array([50, 99]))
    assert isinstance(report, solver.Report)
    assert (report.mean_response_time, report.margin.max_arrival_rate) == pytest.approx((0.005, 600))
    assert report.weights == {"a": 0.5, "b": 0.5}
    assert str(report).splitlines()[1].split()[:4] == ["a", "50.00%", "50.00%", "33.33%"]
    frame = report.to_frame()
    assert list(frame["name"]) == ["a", "b"]
    assert list(frame["p99"]) == pytest.approx([np.log(100) / 200] * 2)


def test_a_sweep_has_a_frame_and_a_plot():
    steps = []
    sweep = apportion.sweep(PLAIN, start="200/s", stop=800, points=3, progress=steps.append)
    frame = sweep.to_frame()
    assert list(frame["mean_response_time"][:2]) == pytest.approx([0.005, 0.02])
    assert (frame["weight_a"][0], frame["code"][2], sweep.points[1].value) == (0.5, "unstable", 500)
    assert list(sweep.plot().axes[0].lines[0].get_ydata()[:2]) == pytest.approx([5, 20])
    assert isinstance(steps[-1], apportion.Progress)


def test_names_stay_text_in_a_notebook_and_a_plot():
    names = ["<script>alert(1)</script>", r"$\frac{$", '"&amp;']
    report = apportion.evaluate([{"name": name, "service_rate": 2} for name in names], arrival_rate=3)
    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(report._repr_html_())
    assert tags == {"div", "table", "tr", "th", "td"}
    assert set(names) <= set(texts)
    figure = report.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == names
    assert [bar.get_width() for bar in figure.axes[1].patches] == pytest.approx([50] * 3)


def test_a_system_keeps_its_warnings_and_its_unit_for_later_answers():
    system = apportion.read(FACTORY.read_text().replace("(h)\n", "(h),Bay\n"), arrival_rate="10/h")
    report = apportion.evaluate(system)
    assert (report.warnings[0], report.time_unit) == ("Ignored the column 'Bay'.", "s")
    assert report.throughput == pytest.approx(10 / 3600)
    assert "10/h" in str(report)
    with pytest.raises(apportion.Unstable, match=r"\d/h") as refusal:
        apportion.optimise(system.with_traffic(10))
    assert refusal.value.__notes__ == [f"Warning: {warning}" for warning in report.warnings[:2]]


def test_a_side_file_and_its_options():
    for log in (LOG, pd.read_csv(io.StringIO(LOG))):
        node = apportion.read(PLAIN, incidents=log, incidents_time_unit="min", until=240).nodes[0]
        assert (1 / node.failure_rate, 1 / node.repair_rate) == pytest.approx((100 * 60, 20 * 60))


def test_an_estimate_serves_as_the_incidents():
    assert apportion.read(PLAIN, incidents=apportion.estimate(LOG)) == apportion.read(PLAIN, incidents=LOG)


def test_a_fitted_system_is_ready_for_the_other_questions():
    log = DATA / "inputs/logs/access.log"
    fit = apportion.fit(log)
    assert fit.to_dict() == OPERATIONS["fit"].run(log, OPERATIONS["fit"].options(), Context())
    assert (
        list(fit.to_frame()["name"])
        == [node.name for node in fit.system.nodes]
        == ["192.0.2.1:80", "192.0.2.2:80"]
    )
    assert fit.system.warnings == tuple(fit.warnings)
    assert apportion.read(requests=log) == fit.system
    assert "The fitted system" in str(fit)


def test_an_export_prints_as_its_configuration():
    export = apportion.export(PLAIN, format="haproxy", name="web")
    assert "backend web" in str(export) == export.text
    assert isinstance(export.report, apportion.Report)


@pytest.mark.parametrize("shadow", ["app.py", "solver.py", "optimise/__init__.py"])
def test_a_file_that_shadows_ours_is_named_and_not_run(shadow, tmp_path):
    (tmp_path / shadow).parent.mkdir(exist_ok=True)
    (tmp_path / shadow).write_text("print('ran')")
    (tmp_path / "script.py").write_text("import apportion")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, env=environment
    )
    assert done.stdout == ""
    assert f"ImportError: {tmp_path / shadow.split('/')[0]} shadows" in done.stderr


def test_a_recommendation_is_a_report_with_its_alternatives():
    nodes = [{"name": "fast", "service_rate": 300}, {"name": "slow", "service_rate": 100}]
    answer = apportion.recommend(nodes, arrival_rate=180, precision=0.05)
    rows = answer.alternatives_frame().set_index(["dispatch", "weighting"])
    # Two M/M/1 queues at a load of 0.45.
    assert rows.mean_response_time["random", "capacity"] == pytest.approx(2 / 220, rel=0.01)
    assert answer.mean_response_time < 0.8 * 2 / 220
    written = np.array(answer.chosen.weights)
    assert list(answer.weights.values()) == pytest.approx(written / written.sum())
    assert str(answer).startswith(answer.advice[:20])
    assert len(answer.plot().axes[0].patches) == len(rows)
