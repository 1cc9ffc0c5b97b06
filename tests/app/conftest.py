import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sql

from app.connections import open_engine
from tests.server import running_server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """With default limits. Tests that share it must leave it working."""
    with running_server(tmp_path_factory.mktemp("server"), workers=2) as running:
        yield running


@pytest.fixture
def client(server):
    return server.client


@pytest.fixture
def background():
    """Calls a function in another thread, and gives its future."""
    with ThreadPoolExecutor(32) as threads:
        yield threads.submit


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/not/yet/made.sqlite3"
        return
    address = os.environ.get("APPORTION_TEST_DATABASE_URL")
    if not address:
        pytest.skip("APPORTION_TEST_DATABASE_URL does not name a PostgreSQL server")
    engine, schema = open_engine(address), f"test_{uuid.uuid4().hex}"
    with engine.begin() as database:
        database.execute(sql.schema.CreateSchema(schema))
    url = sql.make_url(address).update_query_dict({"options": f"-csearch_path={schema}"})
    yield url.render_as_string(hide_password=False)
    with engine.begin() as database:
        database.execute(sql.schema.DropSchema(schema, cascade=True))
    engine.dispose()
