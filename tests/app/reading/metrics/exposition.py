"""What each program would have exposed for a simulated pool, and a real Prometheus that holds it."""

import shutil
import subprocess
import time
from contextlib import contextmanager
from functools import cache

import httpx
import numpy as np
import pytest

from tests.app.balancers.programs import free_ports

# A Monday's midnight, long enough ago that no test meets the present.
ORIGIN, SCRAPE = 1_699_833_600, 15
BOUNDS = [0.05, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 25]


def arrivals(rates, seconds, seed=0):
    """Poisson, for so many seconds at each rate in turn."""
    random = np.random.default_rng(seed)
    return np.concatenate(
        [
            at * seconds + np.sort(random.uniform(0, seconds, random.poisson(rate * seconds)))
            for at, rate in enumerate(rates)
        ]
    )


class Exposition:
    """Series by name and labels. NaN stands for a scrape that did not happen."""

    def __init__(self):
        self.series = {}

    def add(self, name, labels, moments, values):
        escaped = {key: text.replace("\\", "\\\\").replace('"', '\\"') for key, text in labels.items()}
        inside = ",".join(f'{key}="{text}"' for key, text in escaped.items())
        self.series[f"{name}{{{inside}}}"] = ORIGIN + moments, np.asarray(values, float)

    def add_node(self, source, labels, requests, span, *, servers=10**6, down=(), there=(0, np.inf)):
        """`requests` are as `sharing.run` gives them. Counters start again after each interval in `down`."""
        moments = np.arange(0, span + 1, SCRAPE)
        moments = moments[(moments >= there[0]) & (moments <= there[1])]
        starts, times = np.array([(each[0], each[2]) for each in requests]).reshape(-1, 2).T
        order = np.argsort(starts + times)
        done = np.searchsorted((starts + times)[order], moments)
        present = np.searchsorted(np.sort(starts), moments) - done
        up = np.ones(len(moments))
        for first, last in down:
            up[(moments >= first) & (moments < last)] = 0
        is_scraped = source in ("vllm", "otel", "istio")
        hidden = np.where((up == 0) & is_scraped, np.nan, 0)

        def add(name, values, **more):
            self.add(name, labels | more, moments, values + hidden)

        def counter(amounts):
            totals = np.append(0, np.cumsum(amounts[order]))[done]
            return totals - np.maximum.accumulate(np.where(up == 0, totals, 0))

        def histogram(name, unit=1, **more):
            add(f"{name}_count", count, **more)
            add(f"{name}_sum", counter(times * unit), **more)
            for bound in BOUNDS:
                add(f"{name}_bucket", counter(times <= bound), le=str(bound * unit), **more)
            add(f"{name}_bucket", count, le="+Inf", **more)

        count = counter(np.ones(len(times)))
        if is_scraped:
            self.add(
                "up", {key: labels[key] for key in labels if key in ("job", "instance", "pod")}, moments, up
            )
        if source == "vllm":
            add("vllm:request_success_total", count, finished_reason="stop")
            histogram("vllm:e2e_request_latency_seconds")
            add("vllm:num_requests_running", np.minimum(present, servers))
            add("vllm:num_requests_waiting", np.maximum(present - servers, 0))
        elif source == "otel":
            histogram("http_server_request_duration_seconds", http_response_status_code="200")
        elif source == "istio":
            for reporter in ("source", "destination"):
                add("istio_requests_total", count, reporter=reporter, response_code="200")
            histogram(
                "istio_request_duration_milliseconds", 1000, reporter="destination", response_code="200"
            )
        elif source == "envoy":
            add("envoy_cluster_endpoint_rq_total", count)
            add("envoy_cluster_endpoint_rq_active", present)
            add("envoy_cluster_endpoint_healthy", up)
        else:
            add("haproxy_server_sessions_total", count)
            add("haproxy_server_current_sessions", present)
            add("haproxy_server_current_queue", 0 * present)
            add("haproxy_server_status", up, state="UP")
            add("haproxy_server_status", 1 - up, state="DOWN")

    def write(self, path):
        with path.open("w") as file:
            for name, (moments, values) in sorted(self.series.items()):
                pairs = zip(moments.tolist(), values.tolist(), strict=True)
                file.writelines(f"{name} {value} {moment}\n" for moment, value in pairs if value == value)
            file.write("# EOF\n")


@cache
def _installed():
    return shutil.which("prometheus") and shutil.which("promtool")


@contextmanager
def serving(exposition, folder):
    """The URL of a Prometheus that holds these series."""
    if not _installed():
        pytest.skip("prometheus and promtool are not installed")
    exposition.write(folder / "series.txt")
    (folder / "prometheus.yml").write_text("scrape_configs: []\n")
    load = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=500h"]
    subprocess.run([*load, "series.txt", "data"], cwd=folder, check=True, capture_output=True)
    [port] = free_ports(1)
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]
    command += ["--storage.tsdb.retention.time=100y", f"--web.listen-address=127.0.0.1:{port}"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            _wait_until_ready(url := f"http://127.0.0.1:{port}", process)
            yield url
        finally:
            process.terminate()


def _wait_until_ready(url, process):
    with httpx.Client() as client:
        for _ in range(1_200):
            assert process.poll() is None, "Prometheus stopped."
            try:
                if client.get(f"{url}/-/ready").is_success:
                    return
            except httpx.TransportError:
                pass
            time.sleep(0.05)
    raise TimeoutError("Prometheus did not become ready.")
