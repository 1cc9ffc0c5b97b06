"""`apportion steer` as a process, and `apportion.steer`, on real HAProxy."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import contextmanager
from threading import Event

import httpx
import pytest
from typer.testing import CliRunner

import apportion
from app.cli.commands import command_line
from tests.app.balancers.programs import free_ports
from tests.server import PATIENCE_SECONDS, eventually

FOUND = {"a": 10, "b": 10, "c": 10}


@contextmanager
def steering(haproxy, *flags, output=subprocess.PIPE):
    command = [sys.executable, "-c", "import app.cli; app.cli.main()", "steer", "--haproxy", haproxy.socket]
    command += ["--interval", "200ms", "--state-dir", haproxy.folder / "state", *flags]
    with subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def until_set_aside(haproxy, name):
    haproxy.fleet.statuses[name] = 500
    eventually(lambda: haproxy.fleet.tick() or haproxy.weights[name] == 0)


@pytest.mark.slow
def test_after_kill_9_the_balancer_works_and_a_restart_and_sigterm_put_the_weights_back(haproxy, fleet):
    with steering(haproxy.load(), "--apply") as process:
        until_set_aside(haproxy, "a")
        with pytest.raises(apportion.Invalid, match=f"process {process.pid}, is already steering"):
            haproxy.controller()
        process.send_signal(signal.SIGKILL)
    assert haproxy.weights != FOUND
    del fleet.statuses["a"]
    fleet.forget()
    for _ in range(6):
        fleet.tick()
    assert set(fleet.answers) == {200}

    (port,) = free_ports(1)
    with steering(haproxy, "--apply", "--metrics-port", str(port)) as process:
        first = json.loads(process.stdout.readline())
        assert {node["name"]: node["found_weight"] for node in first["nodes"]} == FOUND
        metrics = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text
        assert 'apportion_steer_found_weight{node="a"} 10.0' in metrics
        process.terminate()
        last = json.loads(process.communicate(timeout=PATIENCE_SECONDS)[0].splitlines()[-1])
    assert (process.returncode, last["action"], last["weights"]) == (0, "restore", FOUND)
    assert haproxy.weights == FOUND


@pytest.mark.slow
def test_a_terminal_gets_a_table(haproxy):
    screen, terminal = pty.openpty()
    with steering(haproxy.load(), output=terminal) as process, os.fdopen(screen, "rb", buffering=0) as shown:
        os.close(terminal)
        text = b""
        while b"healthy" not in text:
            text += shown.read(4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_SECONDS) == 0
    assert b"HAProxy backend web: a dry run" in text
    assert b"Service time" in text


def test_python_puts_the_weights_back_when_an_exception_ends_it(haproxy, fleet):
    fleet.statuses["a"] = 500

    def on_decision(decision):
        fleet.tick(30)
        if decision.applied:
            assert haproxy.weights == decision.weights != FOUND
            raise KeyboardInterrupt

    options = {"haproxy": haproxy.load().socket, "state_dir": haproxy.folder, "interval": "100ms"}
    with pytest.raises(KeyboardInterrupt):
        apportion.steer(apply=True, duration=PATIENCE_SECONDS, on_decision=on_decision, **options)
    assert haproxy.weights == FOUND
    stop = Event()
    assert apportion.steer(stop=stop, on_decision=lambda _: stop.set(), **options).action == "hold"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "exactly one of the options haproxy, envoy and prometheus"),
        ("--haproxy {absent} --envoy x", "exactly one"),
        ("--haproxy {absent} --run true", "The option run has no use with haproxy"),
        ("--envoy x", "With envoy, the option write is required"),
        ("--envoy ftp://x --write {absent}", "envoy must be a URL"),
        ("--envoy x --write {absent}/eds --apply", "its folder must exist"),
        ("--haproxy {absent} --interval 1ms", "from 100ms to 1h"),
        ("--haproxy {absent} --duration soon", "duration must be"),
        ("--haproxy {absent} --slow-node 0", "slow_node must be greater than 0"),
        ("--haproxy {absent}", "Cannot reach HAProxy"),
        ("{absent} --haproxy {absent}", "Cannot read"),
    ],
)
def test_a_mistake_is_named(flags, message, tmp_path):
    result = CliRunner().invoke(command_line, ["steer", *flags.format(absent=tmp_path / "absent").split()])
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
