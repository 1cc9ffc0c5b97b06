import itertools
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import pytest

from app.connections import open_engine
from app.problems import NotFound
from app.reading import read_system, system_document
from app.store import SYSTEMS, Store
from solver.errors import Invalid, TooLarge, Unsupported
from solver.system import Node, Period, TableRow
from tests.app.api.asking import SINGLE, answer, problem, varied_pool
from tests.reference import DATA
from tests.server import eventually, running_server


def save(client, system):
    response = client.post("/v1/systems", json=system)
    assert response.status_code in (200, 201), response.text
    return f"/v1/systems/{response.json()['id']}"


def test_any_text_comes_back_as_it_was_saved(database_url):
    system = {"nodes": [{"name": "'); DROP TABLE apportion_systems; -- \0 \u00e9\U0001f600 %s :x"}]}
    with closing(Store(database_url, 10)) as store:
        system_id, _ = store.save(system)
        assert json.loads(store.load(system_id)) == system
        with pytest.raises(NotFound):
            store.load("\0' OR ''='")


def test_the_limit_spares_what_is_already_saved_and_deleting_makes_room(database_url):
    with closing(Store(database_url, 1)) as store:
        system_id, _ = store.save({"first": 1})
        with pytest.raises(TooLarge):
            store.save({"second": 2})
        assert store.save({"first": 1}) == (system_id, False)
        store.delete(system_id)
        assert store.save({"second": 2})[1]


def test_replicas_may_start_and_save_the_same_system_at_once(database_url):
    def save_on_a_new_replica(_):
        with closing(Store(database_url, 10)) as store:
            return store.save(SINGLE)

    with ThreadPoolExecutor(8) as threads:
        ids, new = zip(*threads.map(save_on_a_new_replica, range(8)), strict=True)
    assert (len(set(ids)), sum(new)) == (1, 1)


def test_a_later_format_is_refused_and_kept(database_url):
    with closing(Store(database_url, 10)) as store:
        system_id, _ = store.save(SINGLE)
        engine = open_engine(database_url)
        with engine.begin() as database:
            database.execute(SYSTEMS.update().values(format=99))
        engine.dispose()
        with pytest.raises(Unsupported, match="later release"):
            store.load(system_id)
        assert store.save(SINGLE) == (system_id, False)


@pytest.mark.slow
def test_every_acknowledged_system_survives_kill_9(tmp_path, database_url):
    acknowledged, rates = {}, itertools.count(1)

    def keep_saving(client):
        with suppress(httpx.TransportError):
            for rate in rates:
                acknowledged[save(client, SINGLE | {"arrival_rate": rate})] = rate

    with running_server(tmp_path, database_url=database_url) as server, ThreadPoolExecutor(6) as threads:
        savers = [threads.submit(keep_saving, server.client) for _ in range(6)]
        try:
            eventually(lambda: len(acknowledged) >= 40)
        finally:
            server.process.kill()
        for saver in savers:
            saver.result()
    with running_server(tmp_path, database_url=database_url) as server:
        for path, rate in acknowledged.items():
            system = answer(server.client.get(path))["system"]
            assert (system["arrival_rate"], system["nodes"]) == (rate, SINGLE["nodes"])


def systems_on_disk(directory, fixture):
    """The fixture's systems, once it is checked that saving them anew would give the same rows.

    Never regenerate a fixture: it stands for what users have on disk.
    """

    def rows(name):
        with closing(sqlite3.connect(directory / name)) as database:
            return database.execute("SELECT * FROM apportion_systems ORDER BY rowid").fetchall()

    with closing(sqlite3.connect(directory / "old")) as database:
        database.executescript((DATA / fixture).read_text())
    ids = [row[0] for row in rows("old")]
    with closing(Store(f"sqlite:///{directory}/old", 10)) as store:
        systems = [read_system(store.load(system_id)).system for system_id in ids]
        assert [store.save(system_document(system)) for system in systems] == [(each, False) for each in ids]
    with closing(Store(f"sqlite:///{directory}/new", 10)) as store:
        for system in systems:
            store.save(system_document(system))
    assert rows("new") == rows("old")
    return systems


def test_a_database_in_format_2_still_opens(tmp_path):
    pool, network = systems_on_disk(tmp_path, "saved-systems-format-2.sql")
    [stage] = pool.stages
    assert (stage.dispatch, stage.balancer, stage.balancer_count) == ("least_connections", "haproxy", 2)
    assert (stage.detection_delay, stage.retries, stage.timeout) == (6, 1, 30)
    assert pool.load_profile == (Period(9, 0.9), Period(1, 1.9))
    assert [(node.service_shape, node.max_rate, node.model) for node in pool.nodes] == [
        ("lognormal", 50, "openai/small"),
        (None, None, None),
    ]
    assert [stage.dispatch for stage in network.stages] == ["random", "round_robin"]
    assert network.nodes[0].service_shape == (0.5, 1.5)


def test_a_database_in_format_3_still_opens(tmp_path):
    priced, timed = systems_on_disk(tmp_path, "saved-systems-format-3.sql")
    pod, gpu = priced.nodes[0], priced.nodes[-1]
    assert (pod.kind, pod.cores, pod.has_unlimited_servers, pod.max_count) == ("pod", 2, True, 9)
    assert (gpu.slowdown, gpu.servers, gpu.degraded.speed, gpu.rate_window) == (
        ((8, 1.5), (64, 6)),
        64,
        0.5,
        60,
    )
    assert (priced.currency, pod.cost * 3600, gpu.cost_per_job) == ("$", pytest.approx(0.38), 0.002)
    assert [node.name for node in priced.stages[0].spare_kinds] == ["big"]
    assert (timed.stages[0].dispatch, timed.stages[0].balancer) == ("least_time", "traefik")


def test_a_new_field_at_its_default_changes_neither_the_id_nor_the_format(client):
    assert save(client, SINGLE | {"dispatch": "random", "retries": 0}) == save(client, SINGLE)
    assert save(client, SINGLE | {"choice_count": 2, "retry_posts": True}) == save(client, SINGLE)
    assert save(client, SINGLE | {"retries": 1}) != save(client, SINGLE)


def test_a_database_in_format_1_still_opens(tmp_path):
    systems = systems_on_disk(tmp_path, "saved-systems-format-1.sql")
    pool, table, lossy, network = systems
    assert pool.nodes[1] == Node("b", 250, 1 / (30 * 86_400), 1 / 60, address="b.example.com:8080")
    assert table.stages[0].routing_table == (TableRow(("café",), {"b, c": 1}),)
    assert lossy.nodes == (Node("a", 4, 0.01, 0.5, None, True, 8, 50, "flush", 3, 0.5),)
    assert network.transfers.tolist() == [[0, 0.5], [0.25, 0]]
    assert network.shared_failures[0].nodes == (("db", "a"), ("web", "a"))


def test_solving_goes_on_without_the_database(tmp_path):
    (tmp_path / "blocked").write_text("a file where the directory should be")
    with running_server(tmp_path, database_url=f"sqlite:///{tmp_path}/blocked/saved.sqlite3") as server:
        answer(server.client.post("/v1/evaluate", json=SINGLE))
        problem(server.client.post("/v1/systems", json=SINGLE), 503, "busy")
        problem(server.client.get("/readyz"), 503, "busy")
        (tmp_path / "blocked").unlink()
        answer(server.client.get("/readyz"))


@pytest.mark.parametrize("url", ["systems.db", "mysql://user:secret@localhost/db", "postgres://secret:port/"])
def test_a_bad_database_url_is_refused_without_being_repeated(url):
    with pytest.raises(Invalid, match="APPORTION_DATABASE_URL") as refusal:
        Store(url, 1)
    assert url not in refusal.value.detail


def test_the_id_comes_from_the_content_not_its_spelling(client):
    first = client.post("/v1/systems", json={"arrival_rate": 2, "nodes": [{"name": "x", "service_rate": 4}]})
    again = client.post(
        "/v1/systems", content="nodes:\n- {service_time: 250ms, name: x}\narrival_rate: 120/min"
    )
    assert (first.status_code, again.status_code, first.json()) == (201, 200, again.json())
    path = first.headers["location"]
    answer(client.get(f"{path}/routing"))
    assert client.delete(path).status_code == 204
    for response in (client.get(path), client.delete(path), client.get(f"{path}/routing")):
        problem(response, 404, "not_found")


def test_routing_is_optimise_at_todays_rate(client):
    options = "arrival_rate=600/min&objective=p95"
    routing = client.get(f"{save(client, varied_pool(3))}/routing?{options}")
    assert answer(routing) == answer(client.post(f"/v1/optimise?{options}", json=varied_pool(3)))


def shares_now(client, system, down, **options):
    report = answer(client.get(f"{save(client, system)}/routing", params={"down": down, **options}))
    return report, [node["share_now"] for node in report["nodes"]]


def test_the_nodes_still_up_share_the_jobs_in_proportion_to_weight(client):
    report, shares = shares_now(client, varied_pool(4), "n0, n2")
    _, second, _, fourth = weights = [node["weight"] for node in report["nodes"]]
    assert shares == pytest.approx([0, second / (second + fourth), 0, fourth / (second + fourth)])
    assert shares_now(client, varied_pool(4), "")[1] == pytest.approx(weights)


def test_a_failover_query_does_not_search_again(server):
    shares_now(server.client, varied_pool(3), "n0")
    path = save(server.client, varied_pool(3))
    hits = server.metric("apportion_cache_hits_total")
    answer(server.client.get(f"{path}/routing?down=n1"))
    assert server.metric("apportion_cache_hits_total") == hits + 1


def test_fixed_routing_keeps_sending_to_a_node_that_is_down_and_says_so(client):
    report, shares = shares_now(client, varied_pool(2), "n1", strategy="fixed")
    assert shares == pytest.approx([node["weight"] for node in report["nodes"]])
    assert "nodes that are down" in report["warnings"][-1]


def test_with_no_eligible_node_every_share_is_0(client):
    report, shares = shares_now(client, varied_pool(2, accepts_when_down=False), "n0,n1")
    assert shares == [0, 0]
    assert "lost" in report["warnings"][-1]


def test_under_a_table_the_shares_are_the_row_for_those_nodes(client):
    report, shares = shares_now(client, varied_pool(3), "n2", strategy="table")
    [row] = (row for row in report["routing_table"] if row["down"] == ["n2"])
    assert shares == pytest.approx([row["weights"].get(f"n{index}", 0) for index in range(3)])


def test_a_name_may_hold_a_comma(client):
    system = varied_pool(3)
    for node, name in zip(system["nodes"], ["a", "b", "a,b"], strict=True):
        node["name"] = name
    assert [share > 0 for share in shares_now(client, system, "a,b")[1]] == [True, True, False]
    assert shares_now(client, system, ["a", "b"])[1] == [0, 0, 1]


def test_a_name_that_two_stages_use_needs_its_stage(client):
    stages = [{"name": name, "nodes": varied_pool(2)["nodes"]} for name in ("web", "db")]
    system = {"arrival_rate": 8, "stages": stages}
    report, shares = shares_now(client, system, "db.n0", method="isolated")
    assert shares == pytest.approx([*(node["weight"] for node in report["nodes"][:2]), 0, 1])
    for down, words in (("n0", "STAGE.NODE"), ("db.n7", "unknown node 'db.n7'")):
        response = client.get(f"{save(client, system)}/routing?down={down}")
        assert words in problem(response, 422, "invalid")["detail"]
