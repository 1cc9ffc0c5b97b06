"""Steering real Envoy, through its admin port and its EDS file."""

from contextlib import ExitStack

import httpx
import pytest

from app.options.steer import SteerOptions
from app.steering.files import replace_text
from app.steering.running import connected
from solver.errors import Invalid, Unsupported
from tests.app.balancers.programs import free_ports, require, running_file
from tests.app.steering.fleet import eds_text, envoy_text
from tests.server import eventually


class Envoy:
    def __init__(self, fleet, folder, stack):
        self.fleet, self.folder, self._stack = fleet, folder, stack
        self.eds, (self._admin,) = folder / "eds.yaml", free_ports(1)

    def start(self, policy="LEAST_REQUEST", **fields):
        require("envoy")
        self.eds.write_text(eds_text(self.fleet.ports, **fields))
        self.eds.chmod(0o640)
        text = envoy_text(self.eds, self.fleet.port, self._admin, policy)
        self.process = self._stack.enter_context(
            running_file("envoy", text, self.folder, self.fleet.port)
        ).process
        return self

    def controller(self, **options):
        given = {"envoy": f"http://127.0.0.1:{self._admin}", "write": str(self.eds), "apply": True}
        given |= {"state_dir": str(self.folder / "state")} | options
        return self._stack.enter_context(connected(None, SteerOptions.parse(given)))

    def weights(self):
        answer = httpx.get(f"http://127.0.0.1:{self._admin}/clusters?format=json", trust_env=False).json()
        names = {port: name for name, port in self.fleet.ports.items()}
        hosts = answer["cluster_statuses"][0]["host_statuses"]
        return {names[host["address"]["socket_address"]["port_value"]]: host["weight"] for host in hosts}

    def steer(self, controller, decisions):
        for _ in range(decisions):
            last = self.fleet.steer(controller)[-1]
            eventually(lambda: sorted(self.weights().values()) == sorted(last.weights.values()))  # noqa: B023
        return last


@pytest.fixture
def envoy(fleet, tmp_path):
    with ExitStack() as stack:
        yield Envoy(fleet, tmp_path, stack)


def test_envoy_takes_the_weights_avoids_a_failing_host_and_gets_its_own_back(envoy, fleet):
    controller = envoy.start(b="load_balancing_weight: 2").controller()
    written = envoy.eds.read_text()
    with envoy.eds.open() as earlier:
        envoy.steer(controller, 10)
        assert earlier.read() == written, "The file is replaced, never written over."
    weights = envoy.weights()
    assert weights["a"] > weights["c"]
    assert envoy.eds.stat().st_mode & 0o777 == 0o640

    fleet.statuses["a"] = 500
    envoy.steer(controller, 2)
    assert envoy.weights()["a"] == 1
    fleet.forget()
    envoy.steer(controller, 1)  # Up to its first trial.
    assert fleet.answers[500] <= 1

    controller.stop()
    eventually(lambda: envoy.weights() == {"a": 1, "b": 2, "c": 1})
    assert [
        line for line in envoy.eds.read_text().splitlines() if "weight: 1" not in line
    ] == written.splitlines()


def test_a_deploy_may_rewrite_the_file_and_a_stop_needs_no_envoy(envoy, fleet):
    controller = envoy.start().controller()
    envoy.steer(controller, 8)
    assert max(envoy.weights().values()) == 1_000
    fields = {
        "a": "load_balancing_weight: 3",
        "b": "health_status: DRAINING",
        "c": "load_balancing_weight: 2",
    }
    replace_text(envoy.eds, deployed := eds_text(fleet.ports, **fields))
    eventually(lambda: envoy.weights()["a"] == 3)
    fleet.forget()
    last = envoy.steer(controller, 4)
    assert [node.state for node in last.nodes] == ["healthy", "drained", "healthy"]
    assert (fleet.jobs["b"], max(envoy.weights().values())) == (0, 1_000)
    envoy.process.kill()
    envoy.process.wait()
    controller.stop()
    assert envoy.eds.read_text() == deployed


def test_a_stop_names_an_endpoint_that_was_drained_at_a_steered_weight(envoy):
    controller = envoy.start().controller()
    envoy.steer(controller, 8)
    weight = "      load_balancing_weight: 1000\n"
    replace_text(
        envoy.eds, envoy.eds.read_text().replace(weight, f"{weight}      health_status: DRAINING\n", 1)
    )
    (warning,) = controller.stop().warnings
    assert "Set it to 1 before it serves again" in warning


def test_a_file_that_envoy_does_not_watch_is_noticed(envoy, fleet):
    other = envoy.start().folder / "other.yaml"
    other.write_text(envoy.eds.read_text())
    assert "Envoy has not loaded" in fleet.steer(envoy.controller(write=str(other)), 12)[-1].reason
    with pytest.raises(Invalid, match=r"There is no EDS cluster 'api'. Envoy has the EDS cluster 'web'"):
        envoy.controller(name="api")


def test_a_policy_that_ignores_weights_is_refused(envoy):
    with pytest.raises(Unsupported, match="'RANDOM' ignores weights"):
        envoy.start("RANDOM").controller()
