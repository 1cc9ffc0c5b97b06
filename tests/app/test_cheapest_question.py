"""`cheapest` over HTTP, on the command line and in Python."""

import json

import pytest

import apportion
from tests.app.cli.running import cells, run

HOSTILE = "<b>$x$\x1b[31m"
FLEET = {
    "arrival_rate": "45/s",
    "nodes": [
        {"name": "old", "count": 12, "min_count": 0, "max_count": 20, "service_rate": 10, "cost": "$0.30/h"},
        {"name": HOSTILE, "count": 0, "max_count": 20, "service_rate": 20, "cost": "$0.50/h"},
    ],
}


def test_the_route_answers_streams_and_refuses_like_the_others(client):
    answer = client.post("/v1/cheapest?target=250ms", json=FLEET).json()
    # Three of the quicker kind give 1 / (20 - 15).
    assert (answer["counts"], answer["objective_value"]) == ({"old": 0, HOSTILE: 3}, pytest.approx(0.2))
    assert (3600 * answer["cost"], answer["current"]["saving"]) == pytest.approx((1.5, 1 - 1.5 / 3.6))
    assert {"counts", "cost", "objective_value"} <= answer["frontier"][0].keys()
    streamed = client.post("/v1/cheapest?target=0.25", json=FLEET, headers={"accept": "application/x-ndjson"})
    assert json.loads(streamed.text.splitlines()[-1]) == answer
    assert "/v1/cheapest" in client.get("/openapi.json").json()["paths"]
    mixed = FLEET | {"nodes": [FLEET["nodes"][0], FLEET["nodes"][1] | {"cost": "€1/h"}]}
    for query, body, code in (
        ("", FLEET, "invalid"),
        ("target=1&surge=0.5", FLEET, "invalid"),
        ("target=1", mixed, "invalid"),
        ("target=1ms", FLEET, "infeasible"),
        ("target=1e-300", FLEET, "infeasible"),
    ):
        refusal = client.post(f"/v1/cheapest?{query}", json=body)
        assert (refusal.status_code, refusal.json()["code"]) == (422, code)


def test_the_command_shows_the_fleets_and_writes_the_frontier(tmp_path):
    plot, table = tmp_path / "fleets.svg", tmp_path / "fleets.csv"
    shown = run("cheapest", FLEET, "--target", "250ms", "--plot", plot, "--csv", table).stdout
    assert "$2.10/h (58%) less than the fleet in the file" in shown.splitlines()[0]
    assert cells(shown, "CHOSEN") == ["0", "3", "$1.50/h", "200 ms", "yes", "exact"]
    assert "\x1b" not in shown
    assert "Cost ($/h)" in plot.read_text()
    assert table.read_text().startswith("cost,objective_value,meets_target,method,time_unit,count old")


def test_the_function_gives_the_answer_a_plot_and_a_frame():
    answer = apportion.cheapest(FLEET, target="250ms")
    assert answer.counts == {"old": 0, HOSTILE: 3}
    assert apportion.Cheapest.from_dict(answer.to_dict()).frontier == answer.frontier
    frontier = answer.plot().axes[0].lines[0]
    assert list(frontier.get_xdata()) == pytest.approx([3600 * each.cost for each in answer.frontier])
    assert len(answer.frontier_frame()) == len(answer.frontier)
    assert "<b>" not in answer._repr_html_()
