import pytest

from tests.server import running_server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """With default limits. Tests that share it must leave it working."""
    with running_server(tmp_path_factory.mktemp("server"), workers=2) as running:
        yield running


@pytest.fixture
def client(server):
    return server.client
