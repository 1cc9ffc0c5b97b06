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

from app.balancers.exporting import configuration
from app.balancers.rounding.choice import Rounded
from app.cli.spreadsheet import write_csv
from app.export import check_exportable, export, system_to_optimise, written_system
from app.reading import read_system
from optimise.weights import optimise
from solver.errors import Invalid, Unsupported
from solver.evaluation import evaluate
from solver.report import TableEntry
from solver.system import Node, SharedFailure, Stage, System
from tests.reference import DATA, case, system_of

FORMATS = ["nginx", "haproxy", "route53", "litellm", "envoy"]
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
    """At the system's own weights. Only the weights of the report matter, so it need not be simulated."""
    plain = system.with_pool_fields(dispatch="random", detection_delay=0.0, retries=0, timeout=None)
    return export(system, evaluate(plain), format=format, precision=0.05, **options)


def text_of(system, format, weights, name=None):
    rounded = Rounded([weights], None)
    return configuration(system, rounded, format=format, name=name, health_path=None, warnings=[]).text


def written_weights(text, format):
    if format == "route53":
        return [change["ResourceRecordSet"]["Weight"] for change in json.loads(text)["Changes"]]
    if format == "litellm":
        models = [model["litellm_params"] for model in yaml.safe_load(text)["model_list"]]
        return [0 if model.get("order") == 2 else model["weight"] for model in models]
    if format == "envoy":
        return [int(weight) for weight in re.findall(r"load_balancing_weight: (\d+)", text)]
    servers = re.findall(r"(?m)^ +server .* weight[ =](\d+)(.*)", text)
    return [0 if "backup" in rest else int(weight) for weight, rest in servers]


@pytest.mark.parametrize(("format", "highest"), list(zip(FORMATS, [1000, 256, 255, 1000, 1000], strict=True)))
def test_the_figures_are_those_of_the_written_weights(format, highest):
    reference = case("pools", "Thomas fig. 4.8, selective")
    system = system_of(reference)
    best = optimise(system, percentiles=[99])
    # With no search to its name, the report's weights are not challenged by the capacity weights.
    result = export(system, replace(best, search=None), format=format, precision=0.05)
    weights = written_weights(result.text, format)
    assert (weights, max(weights)) == (result.weights, highest)
    assert [weight / sum(weights) for weight in weights] == pytest.approx(
        reference["optimum"]["weights"], abs=1e-3
    )
    again = evaluate(
        written_system(system, format=format).with_weights(weights), percentiles=[99], precision=0.05
    )
    assert (result.report.mean_response_time, result.report.percentiles) == (
        again.mean_response_time,
        again.percentiles,
    )
    assert f"Mean response time: {again.mean_response_time * 1000:.4g} ms" in result.text
    assert any("placeholder" in warning for warning in result.warnings) == (format != "litellm")


@pytest.mark.parametrize("format", ["nginx", "route53", "litellm"])
def test_an_order_of_failover_survives_rounding(format):
    system = pool([1, 1e-4, 1e-8], speeds=[100, 50, 2], failure_rate=1e-3, repair_rate=1e-1)
    system = replace(system, arrival_rate=1)
    result = exported(system, format)
    assert result.weights[0] > result.weights[1] > result.weights[2]
    assert result.report.mean_response_time < 1.01 * evaluate(system).mean_response_time


@pytest.mark.parametrize(
    ("format", "share", "speeds"), [("route53", 0.01, [99.5, 1.05]), ("haproxy", 0.002, [200, 0.35])]
)
def test_a_rounding_that_overloads_is_replaced(format, share, speeds):
    # Plainly rounded, to 255:3 and 256:1, the slow node gets 1.16 and 0.39 jobs a second.
    result = exported(pool([1 - share, share], 100, speeds=speeds), format)
    assert 100 * result.weights[1] / sum(result.weights) < speeds[1]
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
        "litellm": [1_000, 0],
        "envoy": [1_000, 0],
    }
    assert "no standbys" in exported(system, "nginx").text


def test_warnings_follow_the_differences_in_behaviour():
    def said(system, format="nginx"):
        return " ".join(exported(system, format).warnings)

    queues, refuses = (
        pool([1, 1], failure_rate=1, repair_rate=9, accepts_when_down=each) for each in (True, False)
    )
    assert "(probability 0.01), nginx refuses jobs" in said(queues)
    mixed = System.pool(10, [queues.nodes[0], refuses.nodes[1]])
    assert "Route 53 still sends" in said(mixed, "route53")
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
    selective = evaluate(written_system(system, format="nginx").with_weights(result.weights))
    assert result.weights[0] / result.weights[1] == 4
    assert result.report.mean_response_time == selective.mean_response_time
    assert "not a table" in " ".join(result.warnings)


def test_each_stage_is_a_pool():
    system = System(5, (Stage(pool([3, 1]).nodes, name="front end"), Stage(pool([1]).nodes, name="db")))
    text = exported(system, "nginx", name="shop").text
    assert re.findall(r"(?m)^upstream (\S+)", text) == ["shop-front-end", "shop-db"]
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


@pytest.mark.parametrize("format", FORMATS)
def test_nothing_is_said_of_outages_that_cannot_happen(format):
    said = " ".join(exported(pool([1, 1]).with_strategy("table"), format).warnings)
    assert not re.search("outage|every node is down|table", said)
    reliable = pool([1] * 4, failure_rate=1e-6, repair_rate=1)
    assert "every node is down" not in text_of(reliable, format, [1] * 4)


def test_jobs_refused_with_every_node_down_are_in_the_figures():
    system = pool([1, 1], failure_rate=1, repair_rate=9)
    assert exported(system, "nginx").report.loss_probability == pytest.approx(0.01)
    assert exported(system, "route53").report.loss_probability == 0
    assert (
        written_system(system.with_pool_fields(detection_delay=1.2), format="envoy")
        .stages[0]
        .refuses_when_all_down
    )


def test_haproxy_takes_turns_in_place_of_a_ring_and_is_evaluated_so():
    system = read_system((DATA / "inputs/systems/ring.json").read_bytes()).system
    result = export(system, optimise(system), format="haproxy", precision=0.05)
    assert "    balance roundrobin\n" in result.text
    loads = [
        1710 * weight / sum(result.weights) / node.speed
        for weight, node in zip(result.weights, system.nodes, strict=True)
    ]
    assert max(loads) < 0.97
    assert (
        result.report.mean_response_time
        < 0.8 * evaluate(system.with_weights(result.weights)).mean_response_time
    )


def test_simulated_figures_carry_no_warning_about_the_analysis_that_chose_the_weights():
    system = System(
        5, tuple(Stage(pool([3, 1], failure_rate=0.1, repair_rate=5).nodes, name=name) for name in "ab")
    )
    best = optimise(system_to_optimise(system, format="envoy"))
    assert any("approximate" in warning for warning in best.warnings)
    result = export(system, best, format="envoy", precision=0.05)
    assert result.report.method == "simulation"
    assert not any("approximate" in warning for warning in result.warnings)


def test_an_analytic_method_still_chooses_haproxys_weights():
    system = pool([1, 1], speeds=[100, 50])
    best = optimise(system_to_optimise(system, format="haproxy", method="exact"), method="exact")
    result = export(system, best, format="haproxy", method="exact", precision=0.05)
    assert (best.method, result.report.method) == ("exact", "simulation")
    assert "chose only the weights" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("format", "rule"),
    [
        ("nginx", "first_free"),
        ("envoy", "first_free"),
        ("route53", "round_robin"),
        ("litellm", "two_choices"),
    ],
)
def test_a_rule_that_the_balancer_lacks_is_refused(format, rule):
    with pytest.raises(Unsupported, match=f"has no rule {rule}. Set dispatch to"):
        check_exportable(pool([1, 1]).with_pool_fields(dispatch=rule), format=format)


def test_times_are_written_in_the_balancers_units():
    system = replace(pool([1, 1], failure_rate=1e-3, repair_rate=1, accepts_when_down=False), time_unit="min")
    system = system.with_pool_fields(detection_delay=0.1, timeout=0.025, retries=1)
    assert "proxy_read_timeout 1500ms;" in text_of(system, "nginx", [1, 1])
    assert "check inter 1500ms fall 4" in text_of(system, "haproxy", [1, 1])
    assert "per_try_timeout: 1.5s" in text_of(system, "envoy", [1, 1])


def test_nginx_sees_a_hung_node_no_sooner_than_its_timeout():
    system = pool([1, 1], 100, failure_rate=1e-3, repair_rate=0.1).with_pool_fields(
        detection_delay=1.0, timeout=5.0
    )
    [stage] = written_system(system, format="nginx").stages
    assert (stage.detection_delay, stage.retries) == (pytest.approx(5 + 2 / 50), 1)
    assert "nginx cannot meet the detection_delay: it takes 5.04 s" in text_of(system, "nginx", [1, 1])
    assert written_system(system, format="haproxy").stages[0].detection_delay == 1


def test_long_jobs_are_not_cut_off_by_a_default_timeout():
    system = pool([1, 1], 0.1, speeds=[0.1, 0.2])
    assert "proxy_read_timeout 500s;" in text_of(system, "nginx", [1, 1])
    assert "timeout server 500s" in text_of(system, "haproxy", [1, 1])
    assert "timeout: 0s" in text_of(system, "envoy", [1, 1])


def test_a_host_name_is_warned_of_where_each_address_gets_its_weight():
    system = System.pool(1, [Node("a", 9, address="a.example:80")])
    warned = {format for format in FORMATS if "each address of a host name" in text_of(system, format, [1])}
    assert warned == {"nginx", "envoy"}


def test_litellm_takes_one_model_on_several_hosts():
    expected = json.loads((DATA / "inputs/expected.json").read_text())["litellm_same_model.yaml"]
    system = read_system((DATA / "inputs/systems/litellm_same_model.yaml").read_bytes()).system
    result = export(system, optimise(system), format="litellm")
    models = [each["litellm_params"]["model"] for each in yaml.safe_load(result.text)["model_list"]]
    assert models == expected["models"]
    assert result.report.mean_response_time == pytest.approx(expected["mean_response_time"])


def test_litellm_moves_a_failed_call_on_and_names_the_limit_that_rpm_implies():
    def text(service_time):
        nodes = [Node(name, 1 / service_time, servers=50, max_rate=0.2) for name in "ab"]
        return text_of(System.pool(0.1, nodes), "litellm", [1000, 1])

    assert yaml.safe_load(text(4))["router_settings"]["enable_weighted_failover"] is True
    assert ("calls in flight" in text(4), "calls in flight" in text(40)) == (False, True)


def test_litellm_models_always_have_a_provider():
    wanted = {
        "azure": "azure/MODEL",
        "claude-3": "anthropic/claude-3",
        "openai/gpt-4": "openai/gpt-4",
        "openai/gpt-5": "openai/gpt-5",
        "meta-llama/Llama-3": "openai/meta-llama/Llama-3",
    }
    text = text_of(System.pool(1, [Node(name, 9) for name in wanted]), "litellm", [1] * 5)
    assert [each["litellm_params"]["model"] for each in yaml.safe_load(text)["model_list"]] == list(
        wanted.values()
    )


def test_route53s_traps_are_refused_or_named():
    named = System.pool(1, [Node("a", 9, address="a.example.net")])
    for apex in ("example.com", "example.co.uk."):
        with pytest.raises(Unsupported, match="apex"):
            check_exportable(named, format="route53", name=apex)
    check_exportable(pool([1]), format="route53", name="example.com")
    long = [Node(f"n{index}", 9, address=f"n{index}." + f"{'a' * 60}." * 3 + "net") for index in range(90)]
    with pytest.raises(Unsupported, match="16,000 characters"):
        check_exportable(System.pool(1, long), format="route53")
    private, public = (" ".join(exported(each, "route53").warnings) for each in (pool([1]), named))
    assert "private address" in private
    assert "private address" not in public
    assert "An UPSERT removes nothing" in public


def test_spreadsheet_text_is_never_a_formula():
    text = write_csv(["=name"], [["+1", " @x", "\t=1", "a;-b", "plain, text", -0.1, None]])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=name"],
        ["'+1", "' @x", "'\t'=1", "a;'-b", "plain, text", "-0.1", ""],
    ]


@pytest.mark.parametrize(
    ("together", "retries", "is_warned"),
    [((0, 1), 1, True), ((3, 0), 1, True), ((0, 2), 1, False), ((0, 1, 2), 1, False), ((0, 1), 0, False)],
)
def test_envoy_is_told_to_list_apart_the_nodes_that_fail_together(together, retries, is_warned):
    system = pool([1, 1, 1, 1]).with_pool_fields(dispatch="round_robin", retries=retries)
    rack = SharedFailure("rack", tuple((None, system.nodes[at].name) for at in together), 0.1, 5)
    warnings = exported(replace(system, shared_failures=(rack,)), "envoy").warnings
    assert any("next host in its list" in each for each in warnings) == is_warned


def test_haproxy_lets_a_job_wait_for_a_server_as_long_as_the_figures_do():
    system = read_system(
        (DATA / "inputs/systems/queue-timeout.json").read_bytes(), dispatch="first_free"
    ).system
    assert "    timeout queue 24d\n" in text_of(system, "haproxy", [2, 1, 3])


@pytest.mark.parametrize("format", ["nginx", "haproxy", "litellm"])
def test_a_node_with_unlimited_servers_gets_no_limit_and_time_for_its_slowed_jobs(format):
    nodes = [Node(name, 1.0, slowdown={8: 1.5, 64: 6}, address="h:1") for name in "ab"]
    text = text_of(System.pool(5, nodes), format, [1, 1])
    assert not re.search("maxconn|max_conns|max_parallel", text)
    assert format == "litellm" or re.search("(timeout server|proxy_read_timeout) 300s", text)


def test_envoy_is_given_its_draws_and_no_host_header():
    system = pool([1, 1]).with_pool_fields(dispatch="least_connections", balancer="envoy", choice_count=4)
    text = text_of(system, "envoy", [1, 1])
    assert "choice_count: 4" in text
    assert "hostname" not in text


def test_litellm_retries_nothing_without_retry_posts():
    system = pool([1, 1]).with_pool_fields(retries=2, retry_posts=False)
    assert yaml.safe_load(text_of(system, "litellm", [1, 1]))["router_settings"]["num_retries"] == 0
    assert written_system(system, format="litellm").stages[0].retries == 0
