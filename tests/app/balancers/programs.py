"""Real nginx, HAProxy, Envoy and Traefik on loopback, for tests and benchmarks.

with running("haproxy", export(system, report, format="haproxy").text, folder) as balancer:
    httpx.get(f"http://127.0.0.1:{balancer.port}/")
"""

import http.client
import os
import re
import shutil
import socket
import subprocess
import sys
import textwrap
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import yaml

from app.balancers.comments import directives_apart
from app.balancers.formats import TARGETS
from app.balancers.target import release
from tests.server import eventually

PROGRAMS = ("nginx", "haproxy", "envoy")
ALL_PROGRAMS = (*PROGRAMS, "traefik")

_USUAL_FOLDERS = [os.environ.get("PATH", ""), str(Path(sys.executable).parent), "/usr/sbin"]
# Newer releases than the system's.
_NEWER = os.environ.get("APPORTION_TEST_PROGRAMS")
_PATH = os.pathsep.join([*([f"{_NEWER}/sbin", f"{_NEWER}/bin"] if _NEWER else []), *_USUAL_FOLDERS])
# Only root may name a user, and root must: the build's own default need not exist.
_NGINX_PROCESS = "daemon off; master_process off; pid nginx.pid; error_log stderr warn;" + (
    " user nobody nogroup;" if os.geteuid() == 0 else ""
)
_NGINX = """events {{ worker_connections 8000; }}
http {{
    access_log off; keepalive_requests 1000000;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
{pool}
    server {{
        listen 127.0.0.1:{port} backlog=4000;
{elsewhere}
    }}
}}
"""
_HAPROXY = """global
    nbthread 1
    maxconn {connections}
defaults
    mode http
    timeout client 60s
    timeout server 60s
    timeout connect 5s
frontend front
    bind 127.0.0.1:{port}
{elsewhere}
{pool}
"""
_FILTERS = "type.googleapis.com/envoy.extensions.filters"


@dataclass(frozen=True)
class Running:
    port: int
    process: subprocess.Popen
    log: Path


def installed(program):
    """The program's path, or None."""
    return shutil.which(program, path=_PATH)


@cache
def version_of(program):
    """Such as "1.31.1", for nginx or Traefik."""
    asked = subprocess.run(
        [installed(program), "-v" if program == "nginx" else "version"],
        capture_output=True,
        text=True,
        check=True,
    )
    return re.search(r"\d+\.\d+\.\d+", asked.stdout + asked.stderr)[0]


def require(program, rule=None):
    """Skips the test unless the program is there, in a release that has the rule."""
    import pytest

    if not installed(program):
        pytest.skip(f"{program} is not installed")
    if (needed := TARGETS[program].versions.get(rule)) and release(version_of(program)) < release(needed):
        pytest.skip(f"{rule} needs {program} {needed}; APPORTION_TEST_PROGRAMS can name a folder that has it")


def free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def whole_file(program, pool, port, elsewhere=None):
    """A complete configuration around an upstream, a backend or a file of clusters.

    `elsewhere` is nginx's location, HAProxy's frontend lines, Envoy's `routes:` or Traefik's router.
    By default it is what an export sets apart; for any other pool, the plainest way to reach it.
    """
    elsewhere = elsewhere or directives_apart(pool) or _plain_route(program, pool)
    if program == "envoy":
        document = yaml.safe_load(pool)
        document["static_resources"]["listeners"] = [_listener(port, yaml.safe_load(elsewhere))]
        return yaml.safe_dump(document)
    if program == "traefik":
        document = yaml.safe_load(pool)
        document["http"]["routers"] = {"all": {"rule": "PathPrefix(`/`)", **yaml.safe_load(elsewhere)}}
        return yaml.safe_dump(document)
    # HAProxy refuses to start unless it may open two files for each connection.
    connections = min(4000, os.sysconf("SC_OPEN_MAX") // 3)
    return {"nginx": _NGINX, "haproxy": _HAPROXY}[program].format(
        pool=pool, port=port, elsewhere=textwrap.indent(elsewhere, "    "), connections=connections
    )


@contextmanager
def running(program, pool, folder, *, elsewhere=None, port=None):
    """The program with one worker, once it listens. `pool` and `elsewhere` are as for `whole_file`."""
    port = port or free_ports(1)[0]
    with running_file(program, whole_file(program, pool, port, elsewhere), folder, port) as balancer:
        yield balancer


@contextmanager
def running_file(program, text, folder, port):
    """The program on a whole configuration, which listens on `port`. Traefik's is its dynamic one."""
    folder = Path(folder) / f"{program}-{port}"
    folder.mkdir(parents=True, exist_ok=True)
    suffix = "conf" if program in ("nginx", "haproxy") else "toml" if text.startswith("[") else "yaml"
    file, log = folder / f"balancer.{suffix}", folder / "log"
    file.write_bytes(text.encode())
    ping = free_ports(1)[0]
    arguments = {
        "nginx": ["-e", "stderr", "-p", folder, "-g", _NGINX_PROCESS, "-c", file],
        "haproxy": ["-db", "-f", file],
        "envoy": ["--disable-hot-restart", "--concurrency", "1", "--log-level", "warn", "-c", file],
        "traefik": [
            f"--entrypoints.web.address=127.0.0.1:{port}",
            "--entrypoints.web.asdefault=true",
            f"--entrypoints.traefik.address=127.0.0.1:{ping}",
            f"--providers.file.filename={file}",
            *("--api.insecure=true", "--global.checknewversion=false", "--global.sendanonymoususage=false"),
        ],
    }[program]

    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            is_open = probe.connect_ex(("127.0.0.1", port)) == 0
        return is_open and (program != "traefik" or _has_loaded(ping, log))

    command = [installed(program) or program, *arguments]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            eventually(listens)
            yield Running(port, process, log)
        finally:
            process.kill()


def _has_loaded(port, log):
    """Traefik listens before it has read its file, and only logs a fault in that."""
    assert "ERR" not in log.read_text(), log.read_text()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        try:
            connection.request("GET", "/api/rawdata")
        except ConnectionError:
            return False
        return b"@file" in connection.getresponse().read()


def _plain_route(program, pool):
    if program == "envoy":
        name = yaml.safe_load(pool)["static_resources"]["clusters"][0]["name"]
        return yaml.safe_dump({"routes": [{"match": {"prefix": "/"}, "route": {"cluster": name}}]})
    if program == "traefik":
        return yaml.safe_dump({"service": next(iter(yaml.safe_load(pool)["http"]["services"]))})
    name = re.search(r"(?m)^\s*(?:upstream|backend) (\S+)", pool)[1]
    return f"location / {{ proxy_pass http://{name}; }}" if program == "nginx" else f"default_backend {name}"


def _listener(port, routes):
    manager = {
        "@type": f"{_FILTERS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "front",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], **routes}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": f"{_FILTERS}.http.router.v3.Router"}}],
    }
    return {
        "address": {"socket_address": {"address": "127.0.0.1", "port_value": port}},
        "filter_chains": [{"filters": [{"name": "manager", "typed_config": manager}]}],
    }
