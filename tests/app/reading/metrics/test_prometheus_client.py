"""The Prometheus client against a stand-in that misbehaves."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from app.reading.metrics.client import TOKEN_VARIABLE, Prometheus
from app.reading.metrics.sources import Matcher, parse_matchers
from solver.errors import Invalid, Unreadable

TOKEN = "s3cret-token"


@contextmanager
def answering(status, body):
    """Its address, and the requests that it has had. With no status, it stays silent."""
    seen, done = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            seen.append((self.path, self.headers["Authorization"]))
            if status is None:
                done.wait()
                return
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"127.0.0.1:{server.server_port}", seen
        finally:
            done.set()
            server.shutdown()


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (401, f"bad token {TOKEN}", TOKEN_VARIABLE),
        (503, {"status": "error", "error": f"query timed out for\x1b {TOKEN}"}, r"timed out for  \[hidden\]"),
        (302, "", "redirects"),
        (200, f"<html>{TOKEN}</html>", "did not answer as Prometheus does"),
        (200, {"status": "success", "data": {"result": [{"metric": 3}]}}, "not in Prometheus's format"),
        (None, "", "did not answer within 0.2 s"),
    ],
)
def test_the_token_is_sent_once_and_never_echoed(monkeypatch, status, body, words):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with (
        answering(status, body) as (address, seen),
        Prometheus(f"http://{address}/prom/", timeout=30 if status else 0.2) as prometheus,
        pytest.raises(Unreadable, match=words) as refusal,
    ):
        prometheus.query("up")
    assert TOKEN not in str(refusal.value)
    assert set(seen) <= {("/prom/api/v1/query", f"Bearer {TOKEN}")}
    assert len(seen) == 1 or status is None


def test_a_password_in_the_url_is_not_echoed():
    with answering(200, "") as (address, _):
        pass
    with (
        Prometheus(f"http://me:{TOKEN}@{address}?key={TOKEN}") as prometheus,
        pytest.raises(Unreadable, match="cannot be reached") as refusal,
    ):
        prometheus.query("up")
    assert TOKEN not in str(refusal.value)


def test_warnings_are_kept_once():
    body = {"status": "success", "data": {"result": []}, "warnings": ["partial data"]}
    with answering(200, body) as (address, _), Prometheus(f"http://{address}") as prometheus:
        assert prometheus.query("up") == prometheus.query("up") == []
    assert prometheus.warnings == ["Prometheus warns: partial data"]


@pytest.mark.parametrize(
    "url", ["", "localhost:9090", "ftp://host", "http://host:port", f"http://a:{TOKEN}@"]
)
def test_a_malformed_url_is_refused(url):
    with pytest.raises(Invalid, match="must be a URL") as refusal:
        Prometheus(url)
    assert TOKEN not in str(refusal.value)


def test_matchers_are_read_with_or_without_quotes():
    expected = (Matcher("job", "=", "api"), Matcher("zone", "=~", r"eu\.1,\"}".replace('\\"', '"')))
    assert parse_matchers(r'{job=api, zone=~"eu\\.1,\"}"}') == expected
    assert parse_matchers(",".join(map(str, expected))) == expected
