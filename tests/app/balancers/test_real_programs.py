"""Real nginx, HAProxy, Envoy and Traefik, on loopback, run the exported configuration."""

import http.client
import socket
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import pytest

from app.balancers.exporting import configuration
from app.balancers.formats import TARGETS
from app.balancers.rounding.choice import Rounded
from app.export import export
from optimise.weights import optimise
from solver.system import Node, System
from tests.app.balancers.backends import HEALTH_PATH, serving
from tests.app.balancers.programs import ALL_PROGRAMS, PROGRAMS, require, running
from tests.server import eventually

NAMES = ["a; }\nserver 127.0.0.1:1;", "<img src=x onerror=alert(1)>", 'b "$HOME" \\', "東京"]
RULES = [(program, rule) for program in PROGRAMS for rule in TARGETS[program].rules]
WEIGHTS = [120, 60, 15, 5]

each_program = pytest.mark.parametrize("program", PROGRAMS)


@dataclass
class Pool:
    port: int
    backends: list
    export: object

    def answers(self, requests, method="GET"):
        """How many each backend answered; a failed request is counted under its status."""
        counts = Counter()
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            for _ in range(requests):
                connection.request(method, "/job", body=b"work" if method == "POST" else None)
                try:
                    answer = connection.getresponse()
                except http.client.RemoteDisconnected:
                    # HAProxy passes on the end of a connection that it had reused.
                    counts[502] += 1
                    continue
                body = answer.read()
                counts[int(body[-1:]) if answer.status == 200 else answer.status] += 1
        return counts

    def split(self, requests, method="GET"):
        counts = self.answers(requests, method)
        assert max(counts) < len(NAMES), counts
        return [counts[index] / requests for index in range(len(NAMES))]

    def spares(self, index, method="GET"):
        """Whether a run of jobs goes by with none so much as tried at this backend."""
        before = self.backends[index].jobs
        self.answers(20, method)
        return self.backends[index].jobs == before

    @contextmanager
    def holding(self, jobs):
        """Sends jobs one at a time, and yields their connections while the backends hold them."""
        with ExitStack() as stack:
            for backend in self.backends:
                backend.mode = "hold"
            for count in range(jobs):
                stack.enter_context(self.sent())
                eventually(lambda count=count: sum(each.held for each in self.backends) > count)
            yield [backend.held for backend in self.backends]

    @contextmanager
    def sent(self):
        with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
            connection.sendall(b"GET /job HTTP/1.1\r\nHost: pool\r\n\r\n")
            yield connection


@contextmanager
def balanced(program, folder, weights=None, node_fields=(), retry_posts=True, **pool_fields):
    """Behind an export at the best weights, or at exactly these."""
    require(program, pool_fields.get("dispatch"))
    with serving(len(NAMES)) as backends:
        fields = {"accepts_when_down": False} | dict(node_fields)
        nodes = (
            Node(name, speed, 1e-3, 1, address=f"127.0.0.1:{backend.port}", **fields)
            for name, speed, backend in zip(NAMES, (200, 150, 100, 60), backends, strict=True)
        )
        system = System.pool(220, nodes).with_pool_fields(**pool_fields)
        writing = {"format": program, "name": None, "health_path": HEALTH_PATH, "retry_posts": retry_posts}
        if weights is None:
            written = export(system, optimise(system), precision=0.05, **writing)
        else:
            written = configuration(system, Rounded([weights], None), warnings=[], **writing)
        with running(program, written.text, folder) as balancer:
            pool = Pool(balancer.port, backends, written)
            # Envoy listens before its first checks are in.
            eventually(lambda: max(pool.answers(1)) < len(NAMES))
            yield pool


def shares(weights):
    return [weight / sum(weights) for weight in weights]


@each_program
@pytest.mark.slow
def test_requests_split_as_stated_and_again_with_a_backend_stopped(program, tmp_path):
    # Only nginx draws at random here, and so needs many.
    requests = 10_000 if program == "nginx" else 1_000
    with balanced(program, tmp_path) as pool:
        stated = [node.traffic_share for node in pool.export.report.nodes]
        assert pool.split(requests) == pytest.approx(stated, abs=0.02)
        pool.backends[0].crash()
        assert pool.split(100)[0] == 0
        remaining = pytest.approx(shares([0, *pool.export.weights[1:]]), abs=0.02)
        eventually(lambda: pool.split(requests // 4) == remaining)


@pytest.mark.parametrize(("program", "rule"), RULES)
def test_every_rule_fails_over_on_a_503_and_comes_back(program, rule, tmp_path):
    with balanced(program, tmp_path, WEIGHTS, dispatch=rule, retries=1, detection_delay=1.0) as pool:
        assert pool.split(50, "POST")[0] > 0
        pool.backends[0].mode = "503"
        assert pool.split(50, "POST")[0] == 0
        eventually(lambda: pool.spares(0, "POST"))
        pool.backends[0].mode = "up"
        eventually(lambda: pool.split(20)[0] > 0)


@each_program
@pytest.mark.parametrize("delay", [0.0, 1.0])
def test_a_503_loses_its_share_though_the_system_has_no_retries(program, delay, tmp_path):
    with balanced(program, tmp_path, WEIGHTS, dispatch="round_robin", detection_delay=delay) as pool:
        assert pool.split(400) == pytest.approx(shares(WEIGHTS), abs=0.01)
        pool.backends[0].mode = "503"
        if not delay:
            assert pool.split(50)[0] == 0
        eventually(lambda: pool.spares(0))


@each_program
def test_one_dropped_connection_idles_no_node(program, tmp_path):
    with balanced(program, tmp_path, [10, 10, 10, 10], dispatch="round_robin", retries=1) as pool:
        pool.backends[0].mode = "drop"
        assert pool.split(100) == pytest.approx([0.25] * 4, abs=0.03)
        assert pool.backends[0].mode == "up"


@each_program
def test_without_retry_posts_only_a_post_is_not_sent_again(program, tmp_path):
    with balanced(program, tmp_path, [10] * 4, retry_posts=False, dispatch="round_robin", retries=1) as pool:
        for method, backend, failures in (("GET", pool.backends[0], 0), ("POST", pool.backends[1], 1)):
            backend.mode = "drop"
            answers = pool.answers(12, method)
            assert (backend.mode, sum(answers[status] for status in (502, 503))) == ("up", failures)


@pytest.mark.parametrize("program", ALL_PROGRAMS)
@pytest.mark.parametrize("retries", [0, 2])
def test_without_retry_posts_a_post_that_is_answered_503_reaches_one_backend(program, retries, tmp_path):
    with balanced(
        program, tmp_path, [10] * 4, retry_posts=False, dispatch="round_robin", retries=retries
    ) as pool:
        before = sum(backend.jobs for backend in pool.backends)
        for backend in pool.backends:
            backend.mode = "busy"
        assert pool.answers(1, "POST") == {503: 1}
        assert sum(backend.jobs for backend in pool.backends) == before + 1


@pytest.mark.parametrize("rule", TARGETS["traefik"].rules)
def test_traefik_runs_each_rule_and_leaves_a_node_that_fails_its_check(rule, tmp_path):
    with balanced("traefik", tmp_path, WEIGHTS, dispatch=rule, retries=1, detection_delay=0.2) as pool:
        expected = {"round_robin": shares(WEIGHTS), "two_choices": [0.25] * 4}.get(rule)
        assert pool.split(400) == pytest.approx(expected, abs=0.1) if expected else pool.split(50)
        pool.backends[0].mode = "503"
        eventually(lambda: pool.spares(0))
        pool.backends[1].crash()
        eventually(lambda: set(pool.answers(50)) <= {2, 3})


@each_program
def test_a_job_at_a_hung_node_times_out_and_is_retried(program, tmp_path):
    fields = {"dispatch": "round_robin", "retries": 1, "timeout": 0.5, "detection_delay": 30.0}
    with balanced(program, tmp_path, [10, 10, 10, 10], {"accepts_when_down": True}, **fields) as pool:
        pool.backends[0].mode, before = "hang", pool.backends[0].jobs
        assert pool.split(5)[0] == 0
        assert pool.backends[0].jobs > before


@each_program
def test_standbys_rest_and_then_take_over_equally(program, tmp_path):
    with balanced(program, tmp_path, [100, 100, 0, 0], dispatch="round_robin", detection_delay=1.0) as pool:
        assert pool.split(100) == pytest.approx([0.5, 0.5, 0, 0], abs=0.01)
        pool.backends[0].crash()
        eventually(lambda: pool.answers(100) == {1: 100})
        pool.backends[1].crash()
        eventually(lambda: pool.answers(100) == {2: 50, 3: 50})


@each_program
def test_with_every_node_down_jobs_are_refused(program, tmp_path):
    with balanced(program, tmp_path, WEIGHTS, dispatch="round_robin", detection_delay=1.0) as pool:
        for backend in pool.backends:
            backend.mode = "503"
        eventually(lambda: all(pool.spares(index) for index in range(len(NAMES))))
        assert min(pool.answers(5)) >= 500


@pytest.mark.parametrize("program", ["nginx", "haproxy"])
def test_least_connections_fills_nodes_by_weight(program, tmp_path):
    with (
        balanced(program, tmp_path, [40, 30, 20, 10], dispatch="least_connections") as pool,
        pool.holding(20) as held,
    ):
        assert held == [8, 6, 4, 2]


@pytest.mark.parametrize("program", ["nginx", "haproxy"])
def test_a_full_node_is_passed_over_and_a_full_pool_refuses(program, tmp_path):
    with (
        balanced(program, tmp_path, WEIGHTS, {"queue_limit": 2}, dispatch="round_robin") as pool,
        pool.holding(8) as held,
        pool.sent() as extra,
    ):
        assert held == [2, 2, 2, 2]
        assert extra.recv(100).startswith(b"HTTP/1.1 50")


def test_first_free_fills_the_heaviest_first_and_then_queues(tmp_path):
    with (
        balanced("haproxy", tmp_path, [2, 4, 1, 3], {"servers": 2}, dispatch="first_free") as pool,
        pool.holding(5) as held,
        ExitStack() as stack,
    ):
        assert held == [1, 2, 0, 2]
        waiting = [stack.enter_context(pool.sent()) for _ in range(5)]
        eventually(lambda: [backend.held for backend in pool.backends] == [2, 2, 2, 2])
        pool.backends[0].mode = pool.backends[2].mode = "up"
        assert all(each.recv(100).startswith(b"HTTP/1.1 200") for each in waiting)
