"""Steering from real Prometheus, which holds recorded metrics, through a copy of the user's file."""

import os
import shlex
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest
import yaml

from app.balancers.reading import read_config
from app.options.steer import SteerOptions
from app.steering.running import connected
from solver.errors import Invalid
from tests.app.balancers.programs import whole_file
from tests.app.reading.metrics.exposition import ORIGIN, SCRAPE, Exposition, serving
from tests.app.steering.fleet import Fleet, listens, program, started
from tests.server import eventually

TIMES, RATE = {"a": 0.2, "b": 0.4, "c": 1.6}, 10
# Seconds from the origin. All the records end at END.
B_STOPS, SERVICE_FAILS, END = 600, 300, 900
ROUTE = """apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: shop}
spec:
  rules:
    - backendRefs:
        - {name: east, port: 80, weight: 50}  # the nearer
        - {name: west, port: 80, weight: 50}
        - {name: old, port: 80, weight: 0}
"""


@pytest.fixture(scope="module")
def fleet():
    with closing(Fleet(**dict.fromkeys(TIMES, 1))) as made:
        yield made


@pytest.fixture(scope="module")
def prometheus(fleet, tmp_path_factory):
    exposition, moments = Exposition(), np.arange(0, END + 1, SCRAPE)
    for name, time in TIMES.items():
        labels = {"job": "api", "instance": f"127.0.0.1:{fleet.ports[name]}"}
        is_up = (moments < B_STOPS) | (name != "b")
        exposition.add("up", labels, moments, is_up)
        for suffix, each in (("count", 1), ("sum", time)):
            counter = np.where(is_up, RATE * each * moments, np.nan)
            succeeded = labels | {"http_response_status_code": "200"}
            exposition.add(f"http_server_request_duration_seconds_{suffix}", succeeded, moments, counter)
    for service, works in (("east", np.minimum(moments, SERVICE_FAILS)), ("west", moments)):
        labels = {"reporter": "source", "destination_service_name": service, "response_code": "200"}
        exposition.add("istio_requests_total", labels, moments, RATE * works)
        exposition.add("istio_request_duration_milliseconds_sum", labels, moments, 100 * RATE * works)
        exposition.add(
            "istio_requests_total", labels | {"response_code": "503"}, moments, RATE * (moments - works)
        )
    with serving(exposition, tmp_path_factory.mktemp("prometheus")) as url:
        yield url


class Steering:
    def __init__(self, folder, text):
        self.folder, self.config, self.copy, self.now = folder, folder / "mine", folder / "copy", 60
        self.config.write_text(text)

    @contextmanager
    def running(self, prometheus, **options):
        given = {"prometheus": prometheus, "config": str(self.config), "write": str(self.copy), "apply": True}
        given |= {"state_dir": str(self.folder / "state")} | options
        with connected(None, SteerOptions.parse(given), lambda: ORIGIN + self.now) as self.controller:
            yield self.controller

    def until(self, moment):
        while self.now < moment:
            self.now += 30
            self.controller.sample(self.now)
            last = self.controller.step(self.now)
        return last


@pytest.fixture
def nginx(fleet, tmp_path):
    servers = "".join(f"    server 127.0.0.1:{port};  # {name}\n" for name, port in fleet.ports.items())
    return Steering(tmp_path, whole_file("nginx", f"upstream api {{\n{servers}}}", fleet.port))


def python(code, *arguments):
    return shlex.join([sys.executable, "-Sc", code, *map(str, arguments)])


def test_nginx_is_reloaded_with_the_copy_and_the_users_file_is_untouched(nginx, prometheus, fleet):
    mine = nginx.config.read_text()
    nginx.copy.write_text(mine)
    settings = "daemon off; pid nginx.pid;" + (" user nobody nogroup;" if os.geteuid() == 0 else "")
    command = [
        program("nginx"),
        "-e",
        "stderr",
        "-p",
        str(nginx.folder),
        "-g",
        settings,
        "-c",
        str(nginx.copy),
    ]

    def is_shared_as(weights):
        fleet.forget()
        fleet.tick(30)
        fleet.tick(0)
        shares = np.array(list(weights.values())) / sum(weights.values())
        return np.abs([fleet.jobs[name] for name in TIMES] - 30 * shares).max() < 2

    with started(command, nginx.folder / "log", lambda: listens(fleet.port)) as process:
        try:
            with nginx.running(prometheus, match='job="api"', run=shlex.join([*command, "-s", "reload"])):
                last = nginx.until(300)
                assert [node.service_time for node in last.nodes] == pytest.approx(
                    [*TIMES.values()], rel=0.25
                )
                a, b, c = last.weights.values()
                assert a > b > c
                assert a < 0.9 * (a + b + c), "The quickest node has not been seen to have so much room."
                eventually(lambda: is_shared_as(last.weights))

                last = nginx.until(B_STOPS + 90)
                assert (last.nodes[1].state, last.nodes[1].weight) == ("failing", 1)

                last = nginx.until(END + 120)
                assert (last.action, "stale" in last.reason) == ("hold", True)
                assert nginx.copy.read_text() != mine
                nginx.until(END + 450)
                assert nginx.copy.read_text() == nginx.config.read_text() == mine
                eventually(lambda: is_shared_as(dict.fromkeys(TIMES, 1)))
        finally:
            process.terminate()
            process.wait()


def test_a_route_fails_over_between_services_and_a_drained_one_stays_so(prometheus, tmp_path):
    route = Steering(tmp_path, ROUTE)
    with route.running(prometheus) as controller:
        route.until(SERVICE_FAILS)
        assert route.copy.read_text() == ROUTE
        route.until(SERVICE_FAILS + 30)
        references = yaml.safe_load(route.copy.read_text())["spec"]["rules"][0]["backendRefs"]
        assert [each["weight"] for each in references] == [1, 1_000, 0]
        controller.stop()
    assert route.copy.read_text() == ROUTE


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        (
            "http:\n  services:\n    api:\n      loadBalancer:\n        servers:\n",
            "          - url: {}  # mine\n",
        ),
        (
            "model_list:\n",
            "  - {{model_name: chat, litellm_params: {{model: openai/x, api_base: '{}/v1'}}}}\n",
        ),
    ],
    ids=["traefik", "litellm"],
)
def test_other_formats_are_steered_and_put_back(prometheus, fleet, tmp_path, heading, line):
    text = heading + "".join(line.format(f"http://127.0.0.1:{port}") for port in fleet.ports.values())
    steering = Steering(tmp_path, text)
    with steering.running(prometheus) as controller:
        decided = list(steering.until(300).weights.values())
        assert decided == sorted(set(decided), reverse=True)
        assert [node.weight for node in read_config(steering.copy.read_bytes()).nodes] == decided
        controller.stop()
    assert steering.copy.read_text() == text


def test_the_users_edit_reaches_the_copy_and_a_restart_keeps_the_steered_weights(nginx, prometheus):
    with nginx.running(prometheus):
        steered = nginx.until(300).weights
    with nginx.running(prometheus) as controller:
        assert {node.name: node.weight for node in nginx.until(330).nodes} == steered
        nginx.config.write_text(edited := nginx.config.read_text().replace(";  # a", " down;  # a"))
        assert nginx.until(360).nodes[0].state == "drained"
        assert " down;  # a" in nginx.copy.read_text()
        nginx.until(480)
        nginx.config.write_text(edited := edited.replace(";  # b", " weight=7;  # b"))
        nginx.until(510)
        controller.stop()
    assert nginx.copy.read_text() == edited


def test_a_dry_run_neither_writes_nor_runs(nginx, prometheus):
    with nginx.running(
        prometheus, apply=None, run=python("open(__import__('sys').argv[1], 'w')", nginx.copy)
    ):
        assert nginx.until(300).action == "set"
    assert list(nginx.folder.iterdir()) == [nginx.config]


def test_the_command_has_no_shell_and_its_failure_takes_the_copy_back(nginx, prometheus):
    nginx.copy.write_text(mine := nginx.config.read_text())
    with nginx.running(prometheus, run=f"{python('raise SystemExit(3)')} ; touch {nginx.folder}/touched"):
        last = nginx.until(300)
    assert (last.applied, "ended with status 3" in last.reason) == (False, True)
    assert nginx.copy.read_text() == mine
    assert not (nginx.folder / "touched").exists()


def test_a_node_without_metrics_is_named(nginx, prometheus, fleet):
    nginx.config.write_text(nginx.config.read_text().replace(f":{fleet.ports['c']};", ":9;"))
    with nginx.running(prometheus):
        last = nginx.until(150)
    assert (last.action, "no metrics for node '127.0.0.1:9'" in last.reason) == ("hold", True)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("write", "mine", "another file than config"), ("run", "absent", "no program")],
)
def test_a_mistake_is_named(nginx, prometheus, option, value, message):
    with (
        pytest.raises(Invalid, match=message),
        nginx.running(prometheus, **{option: str(nginx.folder / value)}),
    ):
        pass
