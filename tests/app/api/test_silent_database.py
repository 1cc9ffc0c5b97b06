"""A PostgreSQL that keeps its connections open and says nothing, as a frozen or unplugged one does."""

import select
import socket
import socketserver
import threading
from contextlib import closing, suppress

import pytest
import sqlalchemy as sql

from app.problems import Busy
from app.store import Store
from tests.app.api.asking import SINGLE, answer, problem
from tests.server import PATIENCE_SECONDS, eventually, running_server

pytestmark = pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)


class Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(self.server.database) as database, suppress(OSError):
            other, lost = {self.request: database, database: self.request}, False
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(2**16):
                if self.server.silent:
                    lost = True  # For good, as after a failover.
                    self.server.swallowed += 1
                if not lost:
                    other[ready].sendall(data)


@pytest.fixture
def proxy(database_url):
    url = sql.make_url(database_url)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.daemon_threads, proxy.silent, proxy.swallowed = True, False, 0
        proxy.database = (url.host, url.port or 5432)
        proxy.url = url.set(host="127.0.0.1", port=proxy.server_address[1]).render_as_string(False)
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        yield proxy
        proxy.shutdown()


def test_a_call_on_a_silent_connection_ends(proxy, background):
    with closing(Store(proxy.url, 10, timeout=2)) as store:
        system_id, _ = store.save(SINGLE)
        proxy.silent = True
        assert isinstance(background(store.load, system_id).exception(PATIENCE_SECONDS), Busy)
        proxy.silent = False
        assert store.save(SINGLE) == (system_id, False)


@pytest.mark.slow
def test_silence_gives_503_and_the_service_recovers(tmp_path, proxy, background):
    with running_server(tmp_path, database_url=proxy.url, database_timeout=2) as server:
        client = server.client
        path = eventually(lambda: client.post("/v1/systems", json=SINGLE).headers.get("location"))
        proxy.silent = True
        asked = [background(client.get, each) for each in ("/readyz", path, f"{path}/routing") * 4]
        asked += [background(client.delete, path), background(client.post, "/v1/systems", json=SINGLE)]
        for each in asked:
            assert "database" in problem(each.result(), 503, "busy")["detail"]
        proxy.silent = False
        eventually(lambda: client.get("/readyz").status_code == 200)


def test_waiting_for_the_database_holds_up_neither_solving_nor_stopping(tmp_path, proxy, background):
    with running_server(tmp_path, database_url=proxy.url, database_timeout=1e4, drain=0.1) as server:
        answer(server.client.get("/readyz"))
        proxy.silent = True
        waiting = [background(server.client.get, "/readyz") for _ in range(32)]
        eventually(lambda: proxy.swallowed >= 6)
        # A log this large is written to disk from a thread.
        log = "node,start,end,title\n" + "".join(f"a,{9 * n},{9 * n + 1},{'x' * 999}\n" for n in range(2_000))
        assert answer(server.client.post("/v1/estimate", content=log))["nodes"][0]["outages"] == 2_000
        assert not any(each.done() for each in waiting)
        server.process.terminate()
        assert server.process.wait(PATIENCE_SECONDS) == 0
        for each in waiting:
            problem(each.result(), 503, "busy")
    assert "Traceback" not in server.log_path.read_text()
