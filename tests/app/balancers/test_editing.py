"""Edits of users' files in every format: what may change, and what must not."""

import json
import re
import shutil
import subprocess
from contextlib import suppress

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from app.balancers import editing
from app.balancers.editor import Failover
from app.balancers.formats import target_for
from app.balancers.reading import ConfigFile
from app.balancers.source import NoSafeEdit
from app.balancers.weights import read_pool, with_weights
from solver.errors import ApportionError, Invalid, Unsupported
from tests.app.balancers.test_reading import FILES as WITH_SECRETS
from tests.app.balancers.users_files import CASES, SECRET, users_file
from tests.reference import DATA

ROUTE = f"""\
apiVersion: v1
kind: Secret
stringData: {{key: {SECRET}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
  annotations: {{token: {SECRET}}}
spec:
  parentRefs: [{{name: edge}}]
  rules:
  - matches: [{{path: {{type: PathPrefix, value: /static}}}}]
    backendRefs: [{{name: files, port: 80}}]
  - filters:
    - type: RequestHeaderModifier
      requestHeaderModifier: {{set: [{{name: authorization, value: {SECRET}}}]}}
    backendRefs:
    - name: big  # the new pods
      port: 8080
      weight: 3
    - {{name: small, port: 8080}}
    - {{name: old, port: 8080, weight: 0}}
"""
ENDPOINTS = """\
resources:
- "@type": type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment
  cluster_name: app
  endpoints:
  - lb_endpoints:
    - endpoint: {address: {socket_address: {address: 10.0.0.1, port_value: 80}}}
      loadBalancingWeight: "3"
    - endpoint: {address: {socket_address: {address: 10.0.0.2, port_value: 80}}}
"""
SAMPLES = {
    **{f"{program} {kind}": users_file(program, kind) for program, kind in CASES},
    **{f"{format} with secrets": text for format, text in WITH_SECRETS.items()},
    **{
        path.name: path.read_text()
        for folder in ("configs", "look-alikes")
        for path in sorted((DATA / "inputs" / folder).iterdir())
        if path.name.startswith(("nginx", "haproxy", "envoy", "litellm")) and "environment" not in path.name
    },
    "route": ROUTE,
    "endpoints": ENDPOINTS,
    "envoy json": json.dumps(yaml.safe_load(users_file("envoy", "http")), indent="\t"),
    "traefik json": json.dumps(yaml.safe_load(users_file("traefik", "http")), separators=(",", ":")),
}
SAVED = {
    "as it is": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "accents": lambda text: (
        ("" if text.startswith("{") else "# café 東京 \U0001f600\n").encode() + text.encode()
    ),
    "code page": lambda text: (
        ("" if text.startswith("{") else "# Балансировщик\n").encode("cp1251") + text.encode()
    ),
    "config map": lambda text: (
        "kind: ConfigMap\ndata:\n  notes: |\n    none\n  file: |\n"
        + "".join(f"    {line}\n" for line in text.splitlines())
        + "metadata: {name: proxy}\n"
    ).encode(),
}
# Every way in which a format writes a weight or a rule, with what separates it from its neighbours.
ALLOWED = re.compile(
    r"""(?:,\s*)?"?(?:load_?balancing_?weight|weight|\bid|lb_?policy|(?:routing_)?strategy)"""
    r'"?[ :=]+"?[\w-]+"?'
    r"|\bbalance [\w()-]+|(?:least_conn|least_time last_byte|random(?: two)?|zone \w+_upstream 1m);"
    r"|router_settings: \{\}",
    re.IGNORECASE,
)
WANTED = Failover(
    interval=1,
    check_timeout=5,
    failures=3,
    quickens_checks=True,
    health_path="/up",
    failed_jobs=2,
    pause=5,
    retries=2,
    timeout=40,
    repeats_work=False,
    connect_timeout=2,
    version=(),
)


def rest_of(text):
    return re.sub(r"\s+", "", ALLOWED.sub("", ALLOWED.sub("", text)))


def saved_again(file):
    return file.source.original.encode(file.source.encoding or "utf-8")


@pytest.mark.parametrize("sample", SAMPLES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_an_edit_changes_only_the_rule_and_the_weights(sample, data):
    content = SAVED[data.draw(st.sampled_from(list(SAVED)))](SAMPLES[sample])
    file = ConfigFile.of(content)
    assert saved_again(file) == content
    rules = {
        rule: each for rule, each in target_for(file.config).rules.items() if not file.config.bar_to(rule)
    }
    rule = (
        file.config.dispatch if file.config.format == "gateway" else data.draw(st.sampled_from(list(rules)))
    )
    active = [at for at, server in enumerate(file.config.servers) if server.state == "active"]
    drawn = st.lists(st.integers(1, rules[rule].highest), min_size=len(active), max_size=len(active))
    numbers = st.permutations(range(1, len(active) + 1)) if rule == "first_free" else drawn
    weights = dict(zip(active, data.draw(numbers), strict=True))

    def edit(each):
        return editing.with_weights(editing.with_rule(each, rule), weights)

    edited = ConfigFile.of(saved_again(edit(file)))
    assert rest_of(edited.source.original) == rest_of(file.source.original)
    assert re.findall(r"#.*", edited.source.original) == re.findall(r"#.*", file.source.original)
    assert b"\r" not in content or not re.search(rb"[^\r]\n", saved_again(edited))
    assert edited.config.dispatch == rule
    assert {at: edited.config.servers[at].weight for at in active} == weights
    assert [each.state for each in edited.config.servers] == [each.state for each in file.config.servers]
    assert saved_again(edit(edited)) == saved_again(edited)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("sample", ["nginx http", "haproxy sticky", "envoy json", "traefik tcp", "route"])
def test_the_diff_applies_with_patch(sample, saved, tmp_path):
    if not shutil.which("patch"):
        pytest.skip("patch is not installed")
    (path := tmp_path / "yours").write_bytes(SAVED[saved](SAMPLES[sample]))
    file = ConfigFile.of(path.read_bytes())
    edited = editing.with_weights(file, {0: 7, 1: 2})
    diff = file.source.diff(edited.source).encode(file.source.encoding or "utf-8")
    subprocess.run(["patch", "--silent", "--fuzz=0", path], input=diff, check=True)
    assert path.read_bytes() == saved_again(edited) != saved_again(file)


@pytest.mark.parametrize("sample", SAMPLES)
def test_failover_is_written_once_and_takes_nothing_away(sample):
    file = ConfigFile.of(SAMPLES[sample].encode())
    edited = editing.with_single_posts(editing.with_failover(file, WANTED))
    assert editing.with_single_posts(edited).source == edited.source
    kept = ("dispatch", "protocol", "sticky", "servers")
    assert [getattr(edited.config, name) for name in kept] == [getattr(file.config, name) for name in kept]
    assert not (edited.config.retry_posts and edited.config.pool_fields.get("retries"))
    once = editing.with_failover(file, WANTED)
    assert editing.with_failover(once, WANTED).source == once.source


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_block_reads_as_the_pool_and_holds_no_secret(sample):
    file = ConfigFile.of(SAMPLES[sample].encode())
    block = "\n".join(["# Weights by Apportion", *editing.block_of(file), ""])
    assert SECRET[6:] not in block
    again = ConfigFile.of(block.encode()).config
    assert (again.dispatch, again.protocol, again.sticky) == (
        file.config.dispatch,
        # An Envoy cluster does not say what is in front of it.
        "http" if sample == "envoy tcp" else file.config.protocol,
        file.config.sticky,
    )
    assert [(each.weight, each.state) for each in again.servers] == [
        (each.weight, each.state) for each in file.config.servers
    ]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(sample=st.sampled_from([name for name, text in SAMPLES.items() if SECRET in text]), data=st.data())
def test_a_broken_file_is_refused_or_edited_and_its_secret_is_not_told(sample, data):
    text = SAMPLES[sample]
    at, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 3))
    text = (
        text[:at] + data.draw(st.sampled_from([*"*!&{}[]\"';\n\t:#$", "{{ x }}", ""])) + text[at + length :]
    )
    try:
        file = ConfigFile.of(text.encode())
        with suppress(NoSafeEdit):
            editing.with_failover(editing.with_weights(file, {0: 7}), WANTED)
        said = repr(file.config)
    except ApportionError as refusal:
        said = refusal.detail + repr(refusal.facts)
    assert SECRET not in said


@pytest.mark.parametrize("name", ["a; }", 'x" weight: 9', "{{ .Env }}", "東京 # b", "*star"])
def test_users_names_stay_text(name):
    text = json.dumps(name, ensure_ascii=False).join(
        ["model_list:\n- model_name: chat\n  model_info: {id: ", "}\n  litellm_params: {model: a/b}\n"]
    )
    text += "- model_name: chat\n  model_info: {id: other}\n  litellm_params: {model: a/b}\n"
    [first, _] = read_pool(text).servers
    edited = yaml.safe_load(with_weights(text, {first.name: 5}))["model_list"]
    assert [(each["model_info"]["id"], each["litellm_params"]["weight"]) for each in edited] == [
        (name, 5),
        ("other", 1),
    ]


def test_a_weight_is_put_where_a_person_would():
    assert with_weights(ROUTE, {"big": 10, "small": 4}) == ROUTE.replace("weight: 3", "weight: 10").replace(
        "small, port: 8080", "small, port: 8080, weight: 4"
    )
    assert with_weights(ENDPOINTS, {"10.0.0.1:80": 8, "10.0.0.2:80": 2}) == (
        ENDPOINTS.replace('"3"', '"8"') + "      load_balancing_weight: 2\n"
    )
    text = "backend b\n  server a h:1 cookie weight # weight 9\n  server b h:2 weight 4 check\n"
    assert with_weights(text, {"a": 2, "b": 3}) == text.replace("weight #", "weight weight 2 #").replace(
        "t 4", "t 3"
    )


def test_a_rule_goes_before_keepalive_with_a_zone_only_if_there_may_be_several_workers():
    text = "upstream a {\n\tkeepalive 4;\n\tserver h;\n}\n"

    def ruled(each, rule):
        return editing.with_rule(ConfigFile.of(each.encode()), rule).source.original

    counting = ruled(text, "least_connections")
    assert counting == text.replace("\tkeep", "\tzone a_upstream 1m;\n\tleast_conn;\n\tkeep")
    assert ruled(counting, "round_robin") == text.replace("\tkeep", "\tzone a_upstream 1m;\n\tkeep")
    assert "zone" not in ruled(f"worker_processes 1;\n{text}", "least_connections")


def test_a_rule_from_haproxys_defaults_is_overridden_in_the_backend():
    text = "defaults\n  balance roundrobin\nbackend a\n  server s h:1\n"
    edited = editing.with_rule(ConfigFile.of(text.encode()), "least_connections")
    assert edited.source.original == text.replace("  server", "  balance leastconn\n  server")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("upstream a { server h:1; include more.conf; }", "includes another file"),
        ("upstream a { server h:1 weight={{ w }}; }", "template"),
        ("upstream a { server h:1; server ${HOST}:1; }", "template"),
        ("upstream a {\nserver h:1;\n{% for s in more %}\nserver {{ s }};\n{% endfor %}\n}", "template"),
        ("# configuration file /a:\n# configuration file /b:\nupstream a { server h:1; }", "nginx -T"),
        ("backend a\n server-template s 3 h:80", "server-template"),
        ('backend a\n server s h:80 weight "${W}"', "environment"),
        ("backend a\n.if defined(X)\n server s h:80\n.endif", "conditional"),
        (
            "model_list:\n- {model_name: a, litellm_params: &p {model: a/b}}\n- "
            "{model_name: a, litellm_params: *p}",
            "anchor",
        ),
        (ENDPOINTS.replace('"3"', "&w 3") + "      load_balancing_weight: *w\n", "anchor"),
        ("[http.services.a.loadBalancer]\nservers = [{url = 'http://h:1'}]", "no \\[header\\]"),
        ("tcp: {services: {a: {loadBalancer: {servers: [{address: 'h:1'}]}}}}", "ignores weights"),
        ('kind: ConfigMap\ndata: {a: "upstream a {\\n server h:1;\\n}"}', "quoted string"),
    ],
)
def test_where_no_edit_is_safe_the_reason_is_given(text, reason):
    with pytest.raises(Unsupported, match=f"not edited, because .*{reason}"):
        with_weights(text, {read_pool(text).servers[0].name: 2})


def test_a_template_or_an_anchor_elsewhere_is_no_obstacle():
    text = "upstream a { server h:1; }\nserver { server_name {{ host }}; }"
    assert with_weights(text, {"h:1": 2}) == text.replace("h:1", "h:1 weight=2")
    text = "base: &b {model: a/b}\nmodel_list:\n- model_name: a\n  litellm_params:\n    <<: *b\n"
    assert with_weights(text, {"a/b": 2}) == text + "    weight: 2\n"


@pytest.mark.parametrize("weights", [{"old": 1}, {"absent": 1}, {"big": 0}, {"big": 10**7}])
def test_a_drained_server_stays_so_and_none_becomes_so(weights):
    with pytest.raises(Invalid):
        with_weights(ROUTE, weights)
