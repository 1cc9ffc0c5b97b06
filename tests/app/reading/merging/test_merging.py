"""A main file with a request log, a configuration, or both."""

import json
from pathlib import Path

import pytest

from app.reading.merging.matching import match_nodes
from solver.errors import Invalid, Unreadable
from tests.app.reading.requests import hidden
from tests.app.reading.requests.hidden import Pool, ask, warned

INPUTS = Path(__file__).parents[3] / "data/inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())
POOL = Pool((2, 4), (0.2, 0.3), 0.7, (3, 4))
LOG = hidden.log_of(hidden.run(POOL, 3_000, seed=1), "haproxy")
UPSTREAM = "upstream shop { zone shop 64k; server 10.0.0.1:80 weight=3; server 10.0.0.2:80 weight=4; }"
NAMED = "nodes: [{name: a, address: '10.0.0.1:80'%s}, {name: b, address: '10.0.0.2:80'%s}]"
WORK = "timestamp,tokens\n" + "".join(f"{at},{10 + 20 * (at % 2)}\n" for at in range(40))


def read(main="", options=None, **files):
    return ask("read", main, files=files, **options or {})


def field(answer, name):
    return [node.get(name) for node in answer["system"]["nodes"]]


def test_a_log_completes_a_file_in_that_files_unit():
    answer = read("time_unit: min\n" + NAMED % (", mttf: 600, mttr: 5", ""), requests=LOG)
    assert answer["system"]["arrival_rate"] == pytest.approx(60 * POOL.rate, rel=0.03)
    assert field(answer, "service_rate") == pytest.approx([300, 200], rel=0.05)
    assert field(answer, "weight") == pytest.approx([3 / 7, 4 / 7], abs=0.02)
    assert (field(answer, "servers"), field(answer, "repair_rate")) == ([2, 4], [0.2, None])


def test_a_whole_nodes_rate_is_not_multiplied_by_the_logs_servers():
    with pytest.raises(Invalid, match=r"Node 'b'.* 4 servers in the log, so it may be the whole node's"):
        read(NAMED % ("", ", service_rate: 13"), requests=LOG)
    assert field(read(NAMED % ("", ", service_rate: 3.3"), requests=LOG), "servers") == [2, 4]


def test_what_the_user_states_is_kept_and_a_contradiction_is_named():
    main = NAMED % (", service_time: 1s, servers: 9, weight: 9", ", weight: 1")
    answer = read(main, {"arrival_rate": "2/s"}, requests=LOG, config=UPSTREAM)
    assert answer["system"]["arrival_rate"] == 2
    assert (field(answer, "servers"), field(answer, "weight")) == ([9, 4], [9, 1])
    assert field(answer, "service_rate")[0] == 1
    for words in ("arrival rate given was kept", "far from the log's shares", "log's, for node 'a'."):
        assert warned(answer, words)


def test_a_configuration_gives_the_rule_and_weights_and_the_log_the_speeds():
    answer = read(requests=LOG, config=UPSTREAM)
    assert (answer["system"]["dispatch"], field(answer, "weight")) == ("round_robin", [3, 4])
    assert field(answer, "servers") == [2, 4]
    assert not warned(answer, "far from")
    assert ask("read", json.dumps(answer["written"]))["system"] == answer["system"]


def test_a_standby_gets_a_speed_that_is_called_a_guess():
    answer = ask("fit", LOG, files={"config": UPSTREAM.replace("}", "server 10.0.0.3:80 backup; }")})
    assert field(answer, "weight") == [3, 4, 0]
    assert answer["check"]["nodes"][2]["servers_basis"] == "guess"
    assert warned(answer, "no successful request of node '10.0.0.3:80'")


@pytest.mark.parametrize("file", ["haproxy.cfg", "litellm.yaml"])
def test_a_configuration_gives_a_table_its_weights(file):
    nodes = EXPECTED[file]["nodes"]
    table = "name,service_time\n" + "".join(f"{name},1s\n" for name in nodes)
    answer = read(table, {"arrival_rate": 0.5}, config=INPUTS / "configs" / file)
    assert field(answer, "weight") == [node["weight"] for node in nodes.values()]
    assert field(answer, "address") == [node.get("address", name) for name, node in nodes.items()]


def test_a_configuration_alone_is_refused_with_what_it_gave():
    with pytest.raises(Invalid, match="how fast") as refusal:
        read(config=UPSTREAM)
    assert [node["weight"] for node in refusal.value.facts["written"]["nodes"]] == [3, 4]


@pytest.mark.parametrize("operation", ["read", "fit"])
@pytest.mark.parametrize("file", ["haproxy.cfg", "litellm.yaml"])
def test_a_configuration_in_place_of_the_main_file_is_named_and_not_quoted(operation, file):
    with pytest.raises((Invalid, Unreadable), match="--config") as refusal:
        ask(operation, (INPUTS / "configs" / file).read_bytes())
    assert not refusal.value.facts


@pytest.mark.parametrize(
    "main",
    [
        "name,servers,service_time\nbackend one,2,soon\nupstream two,2,1s\n",
        "description: |\n  backend web\nnodes: [{name: clusters, service_time: soon}]",
    ],
)
def test_a_faulty_system_is_not_taken_for_a_configuration(main):
    with pytest.raises(Invalid, match="soon"):
        read(main, {"arrival_rate": 1})


def test_nodes_of_other_names_need_node_names():
    table = "name,servers\nweb2,4\nweb1,2\n"
    with pytest.raises(Invalid, match="node_names"):
        read(table, requests=LOG)
    answer = read(table, requests=(LOG, {"node_names": "10.0.0.1:80=web1, 10.0.0.2:80=web2"}))
    assert field(answer, "service_rate") == pytest.approx([1 / 0.3, 1 / 0.2], rel=0.05)
    with pytest.raises(Invalid, match="The log has the nodes"):
        read(table, requests=(LOG, {"node_names": "10.0.0.9:80=web1"}))


def test_each_of_a_group_gets_its_own_figures():
    answer = read("nodes: [{name: web, count: 2, address: '10.0.0.{n}:80'}]", requests=LOG)
    assert (field(answer, "name"), field(answer, "servers")) == (["web-1", "web-2"], [2, 4])


def test_a_log_of_a_later_stage_gives_its_nodes_but_not_the_arrivals():
    main = f"arrival_rate: 5\nstages: [{{nodes: [{{service_time: 1ms}}]}}, {{{NAMED % ('', '')}}}]"
    answer = read(main, requests=LOG)
    assert [node["servers"] for node in answer["system"]["stages"][1]["nodes"]] == [2, 4]
    assert warned(answer, "later stage")


def test_a_logs_nodes_come_in_counting_order():
    log = "time,node,latency_ms\n" + "".join(f"{at},web{at},100\n" for at in (10, 9, 1))
    assert field(read(requests=log), "name") == ["web1", "web9", "web10"]


def test_work_gives_the_shape_and_the_file_the_mean():
    requests = (WORK, {"work_column": "tokens"})
    system = read("nodes: [{count: 2, service_time: 500ms}]", requests=requests)["system"]
    assert [node["service_rate"] for node in system["nodes"]] == [2, 2]
    assert (system["arrival_rate"], set(system["service_shape"])) == (1, {0.5, 1.5})
    assert warned(read("nodes: [{service_time: 500ms, service_cv: 1}]", requests=requests), "was not used")
    with pytest.raises(Invalid, match="does not give the speed"):
        read(requests=requests)


@pytest.mark.parametrize(
    ("operation", "options"),
    [
        ("evaluate", {}),
        ("optimise", {}),
        ("simulate", {"precision": 0.1}),
        ("headroom", {"target": "1s"}),
    ],
)
def test_any_question_takes_a_log(operation, options):
    files = {"requests": LOG}
    merged = ask("read", files=files)["system"]
    direct, saved = ask(operation, files=files, **options), ask(operation, json.dumps(merged), **options)
    assert warned(direct, "From the request log")
    assert direct | {"warnings": []} == saved | {"warnings": []}


def test_a_refusal_names_the_side_file():
    with pytest.raises(Unreadable, match=r"^Request log: "):
        read(requests="nonsense", config=UPSTREAM)
    with pytest.raises((Unreadable, Invalid), match=r"^Configuration: "):
        read(requests=LOG, config="nonsense")


@pytest.mark.parametrize(
    ("ours", "theirs", "pairs", "is_guess"),
    [
        (["Web1", "web2"], ["web2", "web1"], {0: 1, 1: 0}, False),
        (["http://a", "https://a"], ["a:443", "a:80"], {0: 1, 1: 0}, False),
        (["10.0.0.1"], ["10.0.0.1:80"], {0: 0}, False),
        (["10.0.0.1"], ["10.0.0.1:80", "10.0.0.1:81"], {}, False),
        (["10.0.0.1:80"], ["10.0.0.1:81"], {}, False),
        (["10.0.0.1:80"], ["10.0.0.2:80"], {}, False),
        (["a:80", "b:80"], ["10.0.0.1:80", "10.0.0.2:80"], {}, False),
        (["localhost:81", "localhost:82"], ["127.0.0.1:82", "127.0.0.1:81"], {0: 1, 1: 0}, True),
    ],
)
def test_matching(ours, theirs, pairs, is_guess):
    matches = match_nodes([[word] for word in ours], [[word] for word in theirs])
    assert (matches.pairs, bool(matches.guesses)) == (pairs, is_guess)
