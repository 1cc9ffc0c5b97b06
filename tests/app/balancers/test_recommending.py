"""The operations export and recommend: the rules and habits of the user's balancer."""

import re

import pytest

from app.balancers.reading import read_config
from app.export import written_system
from app.operations import OPERATIONS, Context
from app.operations.base import SideFile
from app.options.config import ConfigOptions
from app.reading import read_system
from solver.errors import Invalid
from solver.evaluation import evaluate

SYSTEM = b"""
arrival_rate: 12
nodes:
  - {name: quick, service_rate: 20, address: "10.0.0.1:80"}
  - {name: slow, service_rate: 5, address: "10.0.0.2:80"}
"""
LITELLM = b"""
model_list:
  - {model_name: chat, litellm_params: {model: ollama/wren}, model_info: {id: quick}}
  - {model_name: chat, litellm_params: {model: ollama/wren}, model_info: {id: slow}}
router_settings: {num_retries: 0}
"""
NGINX = b"""
upstream shop { server 10.0.0.1; server 10.0.0.2; }
server { location / { proxy_pass http://shop; } }
"""
HAPROXY = b"""
backend shop
    option httpchk GET /up
    option redispatch
    retry-on all-retryable-errors
    server quick 10.0.0.1:80 check
    server slow 10.0.0.2:80 check
"""


def beside(config):
    return Context(side_files={"config": SideFile(config, ConfigOptions())})


def recommended(data=SYSTEM, context=None, **options):
    return asked("recommend", data, context, **options)


def exported(config, **options):
    return asked("export", SYSTEM, beside(config), search="capacity", **options).text


def asked(question, data, context, **options):
    operation = OPERATIONS[question]
    return operation.run(data, operation.options.parse({"precision": 0.03} | options), context or Context())


def rules(answer):
    return {row["dispatch"] for row in answer["alternatives"]}


def test_the_configuration_is_the_recommended_row():
    answer = recommended(format="haproxy", name="shop")
    assert rules(answer) == {"round_robin", "least_connections", "two_choices", "first_free"}
    [row] = [row for row in answer["alternatives"] if row["recommended"]]
    config = read_config(answer["configuration"].encode())
    assert (config.name, config.pool_fields["dispatch"]) == ("shop", answer["dispatch"])
    written = re.findall(r"server (\w+) \S+ weight (\d+)", answer["configuration"])
    assert [(name, int(weight)) for name, weight in written] == list(
        zip(["quick", "slow"], row["weights"], strict=True)
    )
    assert f"Mean response time: {answer['mean_response_time'] * 1000:.4g} ms" in answer["configuration"]
    system = written_system(read_system(SYSTEM, dispatch=answer["dispatch"]).system, format="haproxy")
    again = evaluate(system.with_weights(row["weights"]), seed=5)
    assert answer["mean_response_time"] == pytest.approx(again.mean_response_time, rel=0.04)


def test_without_a_format_the_files_balancer_gives_the_rules():
    answer = recommended(b"balancer: envoy" + SYSTEM)
    assert rules(answer) == {"round_robin", "least_connections"}
    assert "configuration" not in answer


def test_litellm_has_two_rules_and_dns_has_only_weights_to_choose():
    assert rules(recommended(context=beside(LITELLM))) == {"random", "least_connections"}
    assert rules(recommended(format="route53")) == {"random"}


def test_a_name_needs_a_format():
    with pytest.raises(Invalid, match="Give format too"):
        recommended(name="shop")


def test_without_a_format_the_system_stays_as_described_and_its_own_rule_competes():
    failing = SYSTEM.replace(b"rate: 20,", b"rate: 20, mttf: 50, mttr: 1,")
    answer = recommended(
        b"balancer: envoy\ndispatch: first_free"
        + failing.replace(b"rate: 5,", b"rate: 5, mttf: 5, mttr: 1,"),
        search="capacity",
    )
    assert rules(answer) == {"round_robin", "least_connections", "first_free"}
    # As written, Envoy would refuse jobs while both nodes are down.
    assert answer["loss_probability"] == 0


def test_an_export_keeps_the_configurations_name_and_check():
    assert "backend shop\n" in (text := exported(HAPROXY, format="haproxy"))
    assert "option httpchk GET /up\n" in text
    assert "upstream other {" in exported(HAPROXY, format="nginx", name="other")
    assert "model_name: llama3:8b\n" in exported(LITELLM.replace(b"chat", b"'llama3:8b'"), format="litellm")


def test_posts_are_repeated_only_if_they_were_before_or_that_is_asked_for():
    assert "non_idempotent" not in exported(NGINX, format="nginx")
    assert "non_idempotent" in exported(NGINX, format="nginx", retry_posts="true", failover=True)
    assert "non_idempotent" in exported(HAPROXY, format="nginx")


@pytest.mark.parametrize("format", ["nginx", "envoy"])
def test_nodes_that_hang_unseen_are_searched_as_written(format):
    hanging = b"detection_delay: 1\ntimeout: 2" + SYSTEM.replace(b"address", b"mttf: 200, mttr: 10, address")
    written = asked("export", hanging, None, format=format, precision=0.1)
    model = written_system(read_system(hanging).system, format=format)
    assert model.stages[0].refuses_when_all_down
    assert written.report == evaluate(model.with_weights(written.weights), precision=0.1)
