"""Real nginx, HAProxy, Envoy and Traefik run a user's file before and after its edit."""

import socket
from collections import Counter

import pytest

import apportion
from app.balancers import editing
from app.balancers.formats import TARGETS
from app.balancers.reading import ConfigFile
from tests.app.balancers.programs import ALL_PROGRAMS, free_ports, require, running, running_file
from tests.app.balancers.protocols import COUNT, ask, backends_for
from tests.app.balancers.users_files import CASES, users_file
from tests.server import eventually


def system_of(ports, **fields):
    nodes = [
        {
            "address": f"127.0.0.1:{port}",
            "name": f"s{at}",
            "servers": servers,
            "service_time": "50ms",
            **fields,
        }
        for at, (port, servers) in enumerate(zip(ports, (6, 3, 1), strict=True))
    ]
    return {"arrival_rate": 100, "nodes": nodes}


def edited(program, text, system, **options):
    options = {"emit": "file", "search": "capacity", "precision": 0.1} | options
    return apportion.export(system, format=program, config=text.encode(), **options)


def split(kind, port, servers, requests):
    # Envoy and Traefik listen before their first checks are in.
    eventually(lambda: ask(kind, port, servers, 0) is not None)
    counts = Counter(ask(kind, port, servers, client) for client in range(requests))
    assert None not in counts
    return [counts[number] / requests for number in range(COUNT)]


@pytest.mark.slow
@pytest.mark.parametrize(("program", "kind"), CASES)
def test_what_worked_before_an_edit_works_after_it_and_splits_as_stated(program, kind, tmp_path):
    require(program)
    require("nginx")
    # A hash is a draw for each client: with 300 of them, 0.11 is four standard deviations.
    requests, tolerance = (300, 0.11) if kind == "sticky" else (50, 0.03)
    with backends_for(kind, tmp_path) as (ports, servers):
        for failover in (None, False, True):
            [port] = free_ports(1)
            text = users_file(program, kind, port, ports)
            if program == "nginx" and kind == "tcp" and "load_module" not in text:
                pytest.skip("nginx's stream module is not installed")
            if failover is not None:
                answer = edited(program, text, system_of(ports), failover=failover, health_path="/health")
                text, stated = answer.text, [node.traffic_share for node in answer.report.nodes]
                assert stated == pytest.approx([0.6, 0.3, 0.1], abs=0.02)
            with running_file(program, text, tmp_path, port):
                if failover is None:
                    assert min(split(kind, port, servers, 30)) > 0
                    continue
                assert split(kind, port, servers, requests) == pytest.approx(stated, abs=tolerance)
                # Traefik has neither checks nor retries for TCP that can be written.
                if failover and servers and (program, kind) != ("traefik", "tcp"):
                    servers[0].stop()
                    assert split(kind, port, servers, 30)[0] == 0


@pytest.mark.parametrize(
    ("program", "rule"),
    [(program, rule) for program in ALL_PROGRAMS for rule in TARGETS[program].rules if rule != "round_robin"],
)
def test_each_rule_loads_and_spares_the_drained_server(program, rule, tmp_path):
    require(program, rule)
    [port] = free_ports(1)
    with backends_for("http", tmp_path) as (ports, servers):
        text = users_file(program, "http", port, ports)
        if (program, rule) == ("traefik", "two_choices"):
            assert "weight 0" in ConfigFile.of(text.encode()).config.bar_to(rule)
            text = text.rpartition("          - {url")[0]
        file = ConfigFile.of(text.encode())
        file = editing.with_weights(editing.with_rule(file, rule), {0: 1, 1: 2, 2: 6})
        with running_file(program, file.source.original, tmp_path, port):
            shares = split("http", port, servers, 60)
    assert shares[2] == 1 if rule == "first_free" else shares[2] > 0


def test_haproxy_still_answers_a_duplex_request_before_its_end(tmp_path):
    require("haproxy")
    [port] = free_ports(1)
    with backends_for("streaming", tmp_path) as (ports, _):
        text = users_file("haproxy", "streaming", port, ports)
        text = edited("haproxy", text, system_of(ports), failover=True, retry_posts=True).text
        with (
            running_file("haproxy", text, tmp_path, port),
            socket.create_connection(("127.0.0.1", port), 30) as line,
        ):
            line.sendall(b"POST /stream HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n")
            assert line.recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize("program", ALL_PROGRAMS)
def test_the_block_runs_in_place_of_the_pool(program, tmp_path):
    require(program)
    with backends_for("http2", tmp_path) as (ports, servers):
        block = edited(program, users_file(program, "http2", 1, ports), system_of(ports), emit="block").text
        with running(program, block, tmp_path) as balancer:
            assert split("http2", balancer.port, servers, 100) == pytest.approx([0.6, 0.3, 0.1], abs=0.03)


def test_envoys_localities_split_as_their_weights_are_written(tmp_path):
    require("envoy")
    [port] = free_ports(1)
    with backends_for("http", tmp_path) as (ports, servers):
        text = users_file("envoy", "http", port, ports).partition("      - lb_endpoints:")[0]
        text = text.replace(
            "type: STATIC",
            "lb_policy: LEAST_REQUEST\n    common_lb_config: {locality_weighted_lb_config: {}}",
        )
        for zone, each in enumerate(ports):
            place = f"{{socket_address: {{address: 127.0.0.1, port_value: {each}}}}}"
            text += f"      - locality: {{zone: z{zone}}}\n        load_balancing_weight: 1\n"
            text += f"        lb_endpoints:\n        - endpoint: {{address: {place}}}\n"
        with running_file("envoy", edited("envoy", text, system_of(ports)).text, tmp_path, port):
            assert split("http", port, servers, 100) == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
