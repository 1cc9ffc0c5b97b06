"""Exported configurations, read back as data."""

import csv
import io
import json
import re
from dataclasses import replace

import botocore.session
import pytest
import yaml
from botocore.validate import validate_parameters

from app.cli.spreadsheet import write_csv
from app.export import check_exportable, export
from optimise.weights import optimise
from solver.errors import Invalid, Unsupported
from solver.evaluation import evaluate
from solver.report import TableEntry
from solver.system import Node, Stage, System
from tests.reference import case, system_of

FORMATS = ["nginx", "haproxy", "route53", "litellm"]
HOSTILE = [
    "a; }\nserver evil:1;",
    '"\\\n  evil: ${HOME} #',
    "os.environ/KEY",
    "<img src=x>",
    "東京",
    "東",
    "a" * 999,
]


def pool(weights, arrival_rate=10, speeds=None, **fields):
    nodes = (
        Node(f"n{index}", speed, weight=weight, address=f"10.0.0.{index}:80", **fields)
        for index, (weight, speed) in enumerate(zip(weights, speeds or [100] * len(weights), strict=True))
    )
    return System.pool(arrival_rate, nodes)


def exported(system, format, **options):
    return export(system, evaluate(system), format=format, **options)


def written_weights(text, format):
    if format == "route53":
        return [change["ResourceRecordSet"]["Weight"] for change in json.loads(text)["Changes"]]
    if format == "litellm":
        return [model["litellm_params"]["weight"] for model in yaml.safe_load(text)["model_list"]]
    servers = re.findall(r"(?m)^ +server .* weight[ =](\d+)(.*)", text)
    return [0 if "backup" in rest else int(weight) for weight, rest in servers]


@pytest.mark.parametrize(("format", "highest"), list(zip(FORMATS, [1000, 256, 255, 1000], strict=True)))
def test_the_figures_are_those_of_the_written_weights(format, highest):
    reference = case("pools", "Thomas fig. 4.8, selective")
    system = system_of(reference)
    result = export(system, optimise(system, percentiles=[99]), format=format)
    weights = written_weights(result.text, format)
    assert (weights, max(weights)) == (result.weights, highest)
    assert [weight / sum(weights) for weight in weights] == pytest.approx(
        reference["optimum"]["weights"], abs=1e-3
    )
    again = evaluate(system.with_weights(weights), percentiles=[99])
    assert (result.report.mean_response_time, result.report.percentiles) == (
        again.mean_response_time,
        again.percentiles,
    )
    assert f"Mean response time: {again.mean_response_time * 1000:.4g} ms" in result.text
    assert any("placeholder" in warning for warning in result.warnings) == (format != "litellm")


@pytest.mark.parametrize("format", FORMATS)
def test_an_order_of_failover_survives_rounding(format):
    system = pool([1, 1e-4, 1e-8], speeds=[100, 50, 2], failure_rate=1e-3, repair_rate=1e-1)
    system = replace(system, arrival_rate=1)
    result = exported(system, format)
    assert result.weights[0] > result.weights[1] > result.weights[2]
    assert result.report.mean_response_time < 1.01 * evaluate(system).mean_response_time


def test_a_rounding_that_overloads_is_replaced():
    # At 256 to 3 the slow node gets 1.16% of the jobs; it can take 1.05%.
    result = exported(pool([0.99, 0.01], 100, speeds=[99.5, 1.05]), "haproxy")
    assert result.weights[1] / sum(result.weights) < 0.0105
    assert result.report is not None


def test_an_overload_that_no_rounding_avoids_is_said_first():
    result = exported(pool([0.999, 0.001], 100, speeds=[99.95, 0.15]), "haproxy")
    assert result.report is None
    assert result.warnings[0].startswith("Do not use these weights")
    assert "unbounded" in result.text


def test_standbys():
    system = pool([1, 0])
    assert {format: exported(system, format).weights for format in FORMATS} == {
        "nginx": [1_000_000, 1],
        "haproxy": [256, 0],
        "route53": [255, 0],
        "litellm": [1_000_000, 1],
    }
    assert "no standbys" in exported(system, "nginx").text


def test_warnings_follow_the_differences_in_behaviour():
    def said(system, format="nginx"):
        return " ".join(exported(system, format).warnings)

    queues, refuses = (
        pool([1, 1], failure_rate=1, repair_rate=9, accepts_when_down=each) for each in (True, False)
    )
    assert "(probability 0.01), nginx refuses jobs" in said(queues)
    assert "Route 53 still sends" in said(refuses, "route53")
    assert "every node is down" not in said(refuses) + said(queues, "route53")
    assert "strategy fixed" in said(queues.with_strategy("fixed"))
    assert "strategy fixed" not in said(queues) + said(refuses.with_strategy("fixed"))


def test_a_table_is_exported_as_its_row_for_all_up():
    system = pool([1, 1], failure_rate=1, repair_rate=9).with_strategy("table")
    report = evaluate(system)
    result = export(
        system,
        replace(
            report, routing_table=[TableEntry(down=[], probability=0.81, weights={"n0": 0.8, "n1": 0.2})]
        ),
        format="nginx",
    )
    selective = evaluate(system.with_strategy("selective").with_weights(result.weights))
    assert result.weights[0] / result.weights[1] == 4
    assert result.report.mean_response_time == selective.mean_response_time
    assert "not a table" in " ".join(result.warnings)


def test_each_stage_is_a_pool():
    system = System(5, (Stage(pool([3, 1]).nodes, name="front end"), Stage(pool([1]).nodes, name="db")))
    text = exported(system, "nginx", name="shop").text
    assert re.findall(r"upstream (\S+)", text) == ["shop-front-end", "shop-db"]
    assert written_weights(text, "nginx") == [1000, 333, 1000]


@pytest.mark.parametrize(
    ("addresses", "kind"),
    [
        (["10.0.0.1:80", "10.0.0.2"], "A"),
        (["[::1]:80", "::2"], "AAAA"),
        (["https://a.example/v1", None], "CNAME"),
    ],
)
def test_route53_batch_fits_botocores_model(addresses, kind):
    nodes = [Node(name, 9, address=address) for name, address in zip(HOSTILE[-2:], addresses, strict=True)]
    batch = json.loads(exported(System.pool(1, nodes), "route53", name="api.example.org").text)
    shape = botocore.session.get_session().get_service_model("route53").shape_for("ChangeBatch")
    validate_parameters(batch, shape)
    # The validator leaves maxima and choices to the service.
    assert len(batch["Comment"]) <= shape.members["Comment"].metadata["max"]
    record_shape = shape.members["Changes"].member.members["ResourceRecordSet"].members
    for change in batch["Changes"]:
        record = change["ResourceRecordSet"]
        assert (record["Name"], record["Type"]) == ("api.example.org", kind)
        assert record["Weight"] <= record_shape["Weight"].metadata["max"]
        assert len(record["SetIdentifier"]) <= record_shape["SetIdentifier"].metadata["max"]


def test_what_route53_cannot_hold_is_refused():
    mixed = [Node("a", 9, address="10.0.0.1"), Node("b", 9, address="b.example")]
    for nodes, words in ((mixed, "one type"), (pool([1] * 101).nodes, "at most 100")):
        with pytest.raises(Unsupported, match=words):
            check_exportable(System.pool(1, nodes), format="route53")


@pytest.mark.parametrize("format", FORMATS)
def test_names_and_warnings_stay_data(format):
    system = System.pool(1, [Node(name, 9) for name in HOSTILE])
    text = export(system, replace(evaluate(system), warnings=HOSTILE), format=format).text
    assert len(written_weights(text, format)) == len(HOSTILE)
    assert text.isascii()
    active = "".join(line for line in text.splitlines() if not line.startswith("#"))
    for fragment in ("evil: ", "$", "\\", "<", "os.environ/"):
        assert fragment not in active


@pytest.mark.parametrize(
    "address",
    ["a:80; }", "a:80\n", "a:80 backup", "$HOST:80", "a:0", "1.2.3.999", "fd@3", "os.environ/KEY", "[::1%x]"],
)
def test_an_address_or_pool_name_that_could_be_configuration_is_refused(address):
    with pytest.raises(Invalid, match="Node 'a': address"):
        check_exportable(System.pool(1, [Node("a", 9, address=address)]), format="nginx")
    with pytest.raises(Invalid, match="option name"):
        check_exportable(pool([1]), format="nginx", name=f"{address} ")


def test_spreadsheet_text_is_never_a_formula():
    text = write_csv(["=name"], [["+1", " @x", "\t=1", "a;-b", "plain, text", -0.1, None]])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=name"],
        ["'+1", "' @x", "'\t'=1", "a;'-b", "plain, text", "-0.1", ""],
    ]
