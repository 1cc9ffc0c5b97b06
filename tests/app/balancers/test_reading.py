"""Balancers' configurations read as pools."""

import json
import random
import traceback

import pytest
import yaml

from app.balancers.exporting import configuration
from app.balancers.formats import TARGETS
from app.balancers.reading import is_config, read_config
from app.balancers.rounding.choice import Rounded
from solver.errors import ApportionError, Invalid, TooLarge, Unreadable
from solver.system import Node, System
from tests.app.balancers.programs import PROGRAMS, whole_file
from tests.reference import DATA

SECRET = "hunter2hunter2"
NGINX = f"""user www-data;
include /etc/nginx/modules-enabled/*.conf;
http {{
    log_format short '$status';
    log_format timed escape=json '$upstream_addr "$request" '
                                 '$upstream_response_time';
    access_log /var/log/nginx/access.log timed;
    proxy_read_timeout 1m30s;
    upstream shop {{
        zone shop 64k;
        least_conn;
        server 10.0.0.1:8080 weight=3 max_conns=40;  # bought last year
        server shop.internal;
        server [::1]:81 backup;
        server unix:/run/shop.sock down;
        # server 10.0.0.9;
    }}
    server {{
        listen 80;
        location / {{
            proxy_set_header Authorization "Bearer {SECRET}; }}";
            content_by_lua_block {{ ngx.say("}} {SECRET}") }}
            proxy_next_upstream error timeout http_503;
            proxy_next_upstream_tries 2;
            proxy_pass http://shop/v1/;
        }}
    }}
}}
"""
HAPROXY = f"""defaults slow
    timeout server 5m
defaults
    timeout server 30000
    retries 2
    option redispatch
    default-server check inter 500ms fall 2
userlist staff
    user admin insecure-password {SECRET}
listen stats
    stats auth admin:{SECRET}'
backend shop
    balance first
    server a 10.0.0.1:80 maxconn 8 cookie backup agent-send {SECRET}
    server b ipv6@::1:81 maxconn 4 id 9
    server c unix@/run/c.sock maxconn 2 id 5
    server d "${{HOST-{SECRET}}}:80" backup
    server e 10.0.0.5:80 disabled
"""
ENVOY = f"""static_resources:
  listeners:
  - filter_chains:
    - filters:
      - typed_config:
          route_config:
            virtual_hosts:
            - retry_policy: {{retry_on: 5xx, num_retries: 2, per_try_timeout: 0.25s}}
              request_headers_to_add: [{{header: {{key: authorization, value: {SECRET}}}}}]
              routes:
              - route: {{cluster: shop, a: [[[[[[[[[[deep]]]]]]]]]]}}
  clusters:
  - name: shop
    lbPolicy: LEAST_REQUEST
    health_checks: [{{interval: 5s, timeout: 1s, unhealthy_threshold: 2}}]
    load_assignment:
      endpoints:
      - lb_endpoints:
        - endpoint: {{address: {{socket_address: {{address: 10.0.0.1, port_value: 80}}}}}}
          load_balancing_weight: 6
        - endpoint: {{address: {{socketAddress: {{address: "::1", portValue: 81}}}}}}
      - priority: 1
        lb_endpoints:
        - endpoint: {{address: {{pipe: {{path: /run/c.sock}}}}}}
"""
LITELLM = f"""model_list:
  - model_name: chat
    litellm_params:
      model: azure/wren
      api_base: https://me:{SECRET}@east.example/v1?key={SECRET}
      api_key: {SECRET}
      rpm: 600
  - model_name: chat
    litellm_params: {{model: openai/wren, api_base: "https://relay.example/sk-{SECRET}/v1", rpm: 60}}
  - model_name: chat
    litellm_params: {{model: ollama/wren, api_base: os.environ/{SECRET}, rpm: 6, max_parallel_requests: 4}}
router_settings: {{num_retries: 1, timeout: 30, redis_password: {SECRET}}}
general_settings: {{master_key: {SECRET}}}
"""
FILES = {"nginx": NGINX, "haproxy": HAPROXY, "envoy": ENVOY, "litellm": LITELLM}


def read(text, name=None):
    return read_config(text.encode(), name)


@pytest.mark.parametrize("file", ["haproxy.cfg", "litellm.yaml"])
def test_the_samples_give_the_expected_nodes(file):
    expected = json.loads((DATA / "inputs/expected.json").read_text())[file]["nodes"]
    nodes = read_config((DATA / "inputs/configs" / file).read_bytes()).nodes
    assert [node.name for node in nodes] == list(expected)
    for node in nodes:
        assert expected[node.name].items() <= vars(node).items()


def test_a_whole_nginx_file():
    config = read(NGINX)
    assert config.document() == {
        "balancer": "nginx",
        "dispatch": "least_connections",
        "retries": 1,
        "timeout": "90s",
        "retry_posts": False,
        "drained": [{"name": "unix:/run/shop.sock", "address": "unix:/run/shop.sock", "weight": 0}],
        "nodes": [
            {"name": "10.0.0.1:8080", "address": "10.0.0.1:8080", "weight": 3, "queue_limit": 40},
            {"name": "shop.internal:80", "address": "shop.internal:80", "weight": 1},
            {"name": "[::1]:81", "address": "[::1]:81", "weight": 0},
        ],
    }
    assert config.log_format == '$upstream_addr "$request" $upstream_response_time'
    assert config.settings["proxy_next_upstream"] == "error timeout http_503"
    assert "left out: server 'unix:/run/shop.sock'" in config.warnings[0]


def test_a_whole_haproxy_file():
    assert read(HAPROXY).document() == {
        "balancer": "haproxy",
        "dispatch": "first_free",
        "detection_delay": "1s",
        "retries": 2,
        "timeout": "30s",
        "retry_posts": False,
        "drained": [{"name": "e", "address": "10.0.0.5:80", "weight": 0}],
        "nodes": [
            {"name": "a", "address": "10.0.0.1:80", "weight": 3, "servers": 8},
            {"name": "b", "address": "[::1]:81", "weight": 1, "servers": 4},
            {"name": "c", "address": "unix:/run/c.sock", "weight": 2, "servers": 2},
            {"name": "d", "weight": 0},
        ],
    }
    inheriting = read(HAPROXY.replace("backend shop", "backend shop from slow")).pool_fields
    assert (inheriting["timeout"], inheriting["strategy"], inheriting["retries"]) == (300, "fixed", 0)


@pytest.mark.parametrize(
    "text", [ENVOY, json.dumps(yaml.safe_load(ENVOY), indent="\t")], ids=["yaml", "json"]
)
def test_a_whole_envoy_file(text):
    assert read(text).document() == {
        "balancer": "envoy",
        "dispatch": "least_connections",
        "detection_delay": "10s",
        "retries": 2,
        "timeout": "0.25s",
        "nodes": [
            {"name": "10.0.0.1:80", "address": "10.0.0.1:80", "weight": 6},
            {"name": "[::1]:81", "address": "[::1]:81", "weight": 1},
            {"name": "unix:/run/c.sock", "address": "unix:/run/c.sock", "weight": 0},
        ],
    }
    assert [node.weight for node in read(text.replace("LEAST_REQUEST", "RANDOM")).nodes] == [1, 1, 0]


def test_envoy_takes_a_whole_number_with_a_point_and_null_for_a_default():
    config = read(ENVOY.replace("port_value: 80", "port_value: 80.0").replace("retries: 2", "retries: null"))
    assert (config.nodes[0].address, config.pool_fields["retries"]) == ("10.0.0.1:80", 1)


@pytest.mark.parametrize(
    ("line", "path"),
    [
        ("option httpchk /up", "/up"),
        ("option httpchk HEAD /up HTTP/1.1", "/up"),
        (f"http-check send meth GET uri /up hdr Authorization {SECRET}", "/up"),
        (f"option httpchk GET /up?key={SECRET}", None),
        (f"option httpchk GET /token-{SECRET}/up", None),
        ("option httpchk", None),
    ],
)
def test_a_checks_path_is_kept_unless_it_may_hold_a_key(line, path):
    assert read(f"{HAPROXY}    {line}\n").health_path == path


def test_litellm_shares_by_quota_where_there_are_no_weights():
    east = "https://east.example/v1"
    assert read(LITELLM).document() == {
        "dispatch": "random",
        "retries": 1,
        "timeout": "30s",
        "nodes": [
            {"name": east, "address": east, "weight": 600, "model": "azure/wren", "max_rate": "10/s"},
            {"name": "openai/wren", "weight": 60, "model": "openai/wren", "max_rate": "1/s"},
            {
                "name": "ollama/wren",
                "weight": 6,
                "model": "ollama/wren",
                "max_rate": "0.1/s",
                "queue_limit": 4,
            },
        ],
    }


@pytest.mark.parametrize("format", FILES)
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"# Балансировщик\n{text}".encode("cp1251"),
        lambda text: f"```conf\n{text}```\n".replace("  ", "\xa0 ").encode(),
    ],
    ids=["windows", "utf-16", "code page", "copied from a page"],
)
def test_however_it_was_saved(format, saved):
    assert is_config(saved(FILES[format]))
    config = read_config(saved(FILES[format]))
    assert (config.format, config.document()) == (format, read(FILES[format]).document())


@pytest.mark.parametrize("format", FILES)
def test_no_secret_comes_out_of_a_file_however_it_is_broken(format):
    chance, refused = random.Random(1), 0
    for attempt in range(150):
        data = bytearray(FILES[format].encode())
        start = chance.choice([data.find(SECRET.encode()), chance.randrange(len(data))])
        if attempt:
            data[start : start + chance.choice([0, 0, 1, 5])] = bytes(
                [chance.choice(b"*!&{}\"';\n\t:@\xe9 ")]
            )
        try:
            said = repr(vars(read_config(bytes(data))))
        except ApportionError as refusal:
            said = "".join(traceback.format_exception(refusal)) + repr(refusal.facts)
            refused += 1
        assert SECRET[6:] not in said
    assert 5 < refused < 145


def test_several_pools_are_listed_or_chosen_from():
    text = "upstream a { server 10.0.0.1; } upstream b { server 10.0.0.2; server 10.0.0.2; }"
    assert [node.name for node in read(text, "b").nodes] == ["10.0.0.2:80", "10.0.0.2:80-2"]
    for name in (None, "c"):
        with pytest.raises(Invalid, match="upstreams 'a' and 'b'"):
            read(text, name)


@pytest.mark.parametrize("format", PROGRAMS)
@pytest.mark.parametrize("retry_posts", [False, True])
def test_whether_posts_are_retried_reads_back(format, retry_posts):
    system = System.pool(5, [Node("a", 10), Node("b", 10)]).with_pool_fields(retries=1)
    writing = {"format": format, "name": None, "health_path": "/up", "retry_posts": retry_posts}
    config = read(configuration(system, Rounded([[2, 1]], None), warnings=[], **writing).text)
    assert (config.retry_posts, config.pool_fields["retries"]) == (retry_posts, 1)
    assert config.health_path == (None if format == "nginx" else "/up")


def test_an_included_file_is_not_opened(tmp_path):
    (tmp_path / "more.conf").write_text("server 10.0.0.2;")
    config = read(f"upstream a {{ server 10.0.0.1; include {tmp_path}/more.conf; }}")
    assert len(config.nodes) == 1
    assert any("not opened" in warning for warning in config.warnings)


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("upstream a {\n server x\n server y;\n}", Unreadable, "Line 2: .* Is a ; missing"),
        ("upstream a {\n server x;", Unreadable, "line 1"),
        ("upstream a { server x weight=0; }", Invalid, "weight must be"),
        ("upstream a { server x down; }", Invalid, "switched off"),
        ("worker_processes 1;\ninclude sites/*;", Invalid, "Included files are not opened"),
        ("backend a\n server-template s 999999999 x:80", TooLarge, "limit is 5,000"),
        ("name: a\neds_cluster_config: {}", Invalid, "EDS"),
        ("arrival_rate: 3\nnodes: [{service_rate: 5}]", Unreadable, "no nginx upstream"),
    ],
)
def test_refusals_name_the_cause(text, kind, words):
    with pytest.raises(kind, match=words):
        read(text)


@pytest.mark.parametrize("hangs", [False, True])
@pytest.mark.parametrize(("format", "rule"), [(each, rule) for each in FILES for rule in TARGETS[each].rules])
def test_our_own_exports_read_back(format, rule, hangs):
    weights = [1, 3, 2, 0 if TARGETS[format].rules[rule].has_standbys else 4]
    nodes = [
        Node(f"n{index}", 10, 1e-4, 1e-2, None, hangs, 3, 9, address=f"http://10.0.0.{index}:80", max_rate=2)
        for index in range(4)
    ]
    system = System.pool(5, nodes).with_pool_fields(
        dispatch=rule, retries=2, timeout=1.5, detection_delay=3.0
    )
    rounded = Rounded([weights], None)
    text = configuration(system, rounded, format=format, name="shop", health_path=None, warnings=[]).text
    if (format, rule) == ("haproxy", "two_choices"):
        weights = [85, 255, 170, 0]
    if TARGETS[format].rules[rule].highest == 1:
        weights = [1, 1, 1, 1]
    expected = {"dispatch": rule, "retries": 2, "timeout": 1.5}
    expected |= {"balancer": format} if format in PROGRAMS else {}
    expected |= {"detection_delay": 3} if TARGETS[format].checks_actively else {}
    for config in map(read, [text, *([whole_file(format, text, 8080)] if format in PROGRAMS[:2] else [])]):
        assert (config.format, config.name, config.pool_fields) == (format, "shop", expected)
        assert {node.name: node.weight for node in config.nodes} == dict(
            zip(["n0", "n1", "n2", "n3"], weights, strict=True)
        )
        limits = (3, None) if rule == "first_free" else (None, None if format == "envoy" else 9)
        assert {(node.servers, node.queue_limit) for node in config.nodes} == {limits}
        assert {node.max_rate for node in config.nodes} == {2 if format == "litellm" else None}


UPSTREAM = "upstream a { zone a 1m; server h:1; server h:2; %s }\n"
ENVOY_ROUTE = ENVOY.replace("retry_on: 5xx, num_retries: 2, per_try_timeout: 0.25s", "")
TRAEFIK = """[http.routers.r]
  service = "a@file"
  middlewares = ["again"]
[http.middlewares.again.retry]
  attempts = 3
[http.services.a.loadBalancer]
  strategy = "%s"
  healthCheck = { path = "/up", interval = "1m30s" }
  [[http.services.a.loadBalancer.servers]]
    url = "http://h:1/"
"""


@pytest.mark.parametrize(
    ("text", "fields", "words"),
    [
        (
            (DATA / "inputs/look-alikes/nginx-health-location-first.conf").read_text(),
            {"timeout": 240},
            "line 6",
        ),
        (
            UPSTREAM % "" + "location / { set $to a; proxy_pass http://$to/x; proxy_next_upstream off; }",
            {"retries": 0},
            "",
        ),
        (
            UPSTREAM % ""
            + "map $host $to { default a; } location / { proxy_pass http://$to; proxy_read_timeout 9; }",
            {"timeout": 9},
            "idle limit",
        ),
        (UPSTREAM % "" + "location / { proxy_pass http://$unknown; }", {"retries": 1}, "through a variable"),
        (
            UPSTREAM % "" + "location / { proxy_pass http://a; proxy_buffering off; proxy_read_timeout 9; }",
            {"timeout": None},
            "streamed",
        ),
        (UPSTREAM % "sticky cookie id; least_conn;", {"dispatch": "random"}, "sticky beside least_conn"),
        (UPSTREAM % "least_time header;", {"dispatch": "least_time"}, "last_byte"),
        ((DATA / "inputs/look-alikes/nginx-stream.conf").read_text(), {"timeout": None}, "stream block"),
        ((DATA / "inputs/look-alikes/haproxy-mode-tcp.cfg").read_text(), {"timeout": None}, "mode tcp"),
        ("backend a\n retries 5\n server s h:1 agent-check", {"retries": 0}, "agent-check"),
        (ENVOY_ROUTE, {"timeout": 15}, "default of 15 s"),
        (ENVOY_ROUTE.replace("cluster: shop", "cluster: shop, timeout: 0s"), {"timeout": None}, ""),
        (ENVOY + "    least_request_lb_config: {choice_count: 5}", {"choice_count": 5}, ""),
        (
            (DATA / "inputs/look-alikes/envoy-in-configmap.yaml").read_text(),
            {"dispatch": "least_connections"},
            "",
        ),
        (TRAEFIK % "leasttime", {"dispatch": "least_time", "detection_delay": 90, "retries": 2}, ""),
        (TRAEFIK % "p2c", {"dispatch": "two_choices", "balancer": "traefik"}, ""),
        (LITELLM.replace("num_retries: 1", "routing_strategy: cost-based-routing"), {}, "the cheapest"),
        (
            LITELLM.replace(
                "num_retries: 1", "routing_groups: [{models: [chat], routing_strategy: least-busy}]"
            ),
            {"dispatch": "least_connections"},
            "",
        ),
    ],
)
def test_what_decides_the_balance_is_modelled_or_named(text, fields, words):
    config = read(text)
    assert {name: config.pool_fields.get(name) for name in fields} == fields
    assert words in " ".join(config.warnings)
