"""A user's edited file over HTTP: it goes to the one who asked, and is kept nowhere."""

import json

import pytest

from tests.app.balancers.users_files import SECRET, users_file

SYSTEM = json.dumps(
    {"arrival_rate": 9, "nodes": [{"name": f"s{at}", "service_rate": 10 * (at + 1)} for at in range(3)]}
)
CONFIG = f"# café\r\n{users_file('haproxy', 'http')}".encode("cp1252")


@pytest.mark.parametrize(("emit", "is_secret"), [("file", True), ("diff", True), ("block", False)])
def test_only_the_block_is_cached(server, emit, is_secret):
    url, hits = (
        f"/v1/export?emit={emit}&search=capacity&precision=0.2",
        server.metric("apportion_cache_hits_total"),
    )
    first, second = (server.client.post(url, files={"system": SYSTEM, "config": CONFIG}) for _ in range(2))
    assert (first.status_code, first.content) == (200, second.content)
    assert (SECRET.encode() in first.content) == is_secret
    assert server.metric("apportion_cache_hits_total") == hits + (not is_secret)
    if emit == "file":
        assert first.content.startswith(b"# caf\xe9\r\n")
        assert first.text.startswith("# café")
