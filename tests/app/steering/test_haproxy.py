"""Steering is safer than doing nothing, on real HAProxy."""

import numpy as np
import pytest

import apportion
from app.steering.steps import LARGEST_MOVE, LARGEST_MOVE_FROM_FAILURE, distance, shares_of
from solver.errors import Invalid, Unreadable, Unsupported

FOUND = {"a": 10, "b": 10, "c": 10}


@pytest.fixture
def steering(haproxy, fleet):
    """A controller that has settled on its weights."""
    controller = haproxy.load().controller()
    fleet.steer(controller, 8)
    weights = haproxy.weights
    assert weights["a"] > weights["b"] >= weights["c"] > 0
    return controller


def share(weights, name):
    return weights[name] / sum(weights.values())


def moves(decisions):
    steps = (([node.weight for node in each.nodes], list(each.weights.values())) for each in decisions)
    return [distance(*map(shares_of, np.array(step, dtype=float))) for step in steps]


def states(decision):
    return {node.name: node.state for node in decision.nodes}


def test_a_dry_run_shows_the_weights_and_the_gain_and_changes_nothing(haproxy, fleet):
    controller = haproxy.load().controller(apply=None, haproxy=str(haproxy.folder / "operator"))
    last = fleet.steer(controller, 5)[-1]
    assert (last.action, last.applied) == ("set", False)
    assert last.weights["a"] > last.weights["c"]
    assert last.gain > 0.1
    assert [node.service_time for node in last.nodes] == pytest.approx([0.5, 1, 2], rel=0.3)
    assert controller.stop() is None
    assert haproxy.weights == FOUND
    assert not (haproxy.folder / "state").exists()


@pytest.mark.parametrize(
    ("balance", "mode"), [("leastconn", "tcp"), ("roundrobin", "http"), ("random", "http")]
)
def test_only_weights_change_in_bounded_steps_and_a_stop_puts_them_back(haproxy, fleet, balance, mode):
    def all_but_weights():
        return [row[:7] + row[8:9] + row[10:] for row in haproxy.servers()]

    haproxy.load(balance, mode, a="weight 3", b="weight 5", c="weight 7")
    before = all_but_weights()
    nodes = [{"name": name, "servers": 40, "service_time": ticks / 2} for name, ticks in fleet.ticks.items()]
    system = apportion.read({"arrival_rate": 1, "nodes": nodes})
    controller = haproxy.controller(system, haproxy=f"127.0.0.1:{haproxy.admin_port}")
    decisions = fleet.steer(controller, 6)
    assert share(haproxy.weights, "a") > 0.5
    assert haproxy.weights == decisions[-1].weights
    assert 0.1 < max(moves(decisions)) < LARGEST_MOVE + 0.01
    assert all_but_weights() == before
    assert controller.stop().action == "restore"
    assert haproxy.weights == {"a": 3, "b": 5, "c": 7}
    assert not list((haproxy.folder / "state").glob("*.json"))


def test_a_slowed_node_loses_its_share_and_wins_it_back(haproxy, fleet, steering):
    usual = share(haproxy.weights, "a")
    fleet.ticks["a"] = 6
    fleet.steer(steering, 5)
    assert 0 < haproxy.weights["a"] < haproxy.weights["b"]
    fleet.ticks["a"] = 1
    fleet.steer(steering, 20)
    assert share(haproxy.weights, "a") > 0.8 * usual


@pytest.mark.parametrize("status", [500, 429])
def test_a_node_that_fails_at_once_attracts_nothing_until_it_recovers(haproxy, fleet, steering, status):
    fleet.statuses["a"] = status
    fleet.forget()
    decisions = fleet.steer(steering, 2)
    assert (haproxy.weights["a"], states(decisions[-1])["a"]) == (0, "failing")
    assert max(moves(decisions)) < LARGEST_MOVE_FROM_FAILURE + 0.01
    # Waiting for the end of the interval would have lost all of its 40 jobs.
    assert fleet.jobs["a"] <= 30
    fleet.steer(steering, 75)
    fleet.forget()
    decisions = fleet.steer(steering, 15)
    # Trials have grown rare, and each ends at the first reading that shows errors.
    assert [states(each)["a"] for each in decisions].count("on trial") == 1
    assert 0 < fleet.jobs["a"] <= 10
    del fleet.statuses["a"]
    fleet.steer(steering, 20)
    assert share(haproxy.weights, "a") > 0.4


def test_it_holds_when_every_node_fails(haproxy, fleet, steering):
    before, fleet.statuses = haproxy.weights, dict.fromkeys("abc", 500)
    last = fleet.steer(steering, 4)[-1]
    assert min(haproxy.weights.values()) > 0
    assert haproxy.weights in (before, FOUND)
    assert "Every node is failing" in last.reason


def test_the_last_nodes_are_never_starved(haproxy, fleet, steering):
    fleet.statuses["a"] = 500
    fleet.steer(steering, 2)
    assert haproxy.weights["a"] == 0
    haproxy.ask("set server web/b health down;set server web/c state maint")
    assert steering.sample(fleet.now + 0.1)
    assert steering.step(fleet.now + 0.1).action == "restore"
    assert haproxy.weights == FOUND


@pytest.mark.parametrize("how", ["weight 0", "state drain", "state maint"])
def test_a_node_that_an_operator_drained_is_never_woken(haproxy, fleet, steering, how):
    haproxy.ask(f"set server web/a {how}")
    fleet.forget()
    fleet.ticks["b"] = 8
    decisions = fleet.steer(steering, 8)
    assert any(each.applied for each in decisions)
    assert states(decisions[-1])["a"] == "drained"
    steering.stop()
    fleet.tick()
    assert fleet.jobs["a"] == 0
    assert haproxy.weights == FOUND | ({"a": 0} if how == "weight 0" else {})


def test_a_node_that_is_drained_while_the_pool_is_solved_is_not_woken(haproxy, fleet, steering):
    fleet.statuses["b"] = 500
    for _ in range(4):
        fleet.tick()
        steering.sample(fleet.now)
    haproxy.ask("set server web/c weight 0")
    assert not steering.step(fleet.now).applied
    assert haproxy.weights["c"] == 0


def test_backups_and_nodes_that_start_at_zero_are_left_alone(haproxy, fleet):
    fleet.ports["d"] = fleet.ports["b"]
    controller = haproxy.load(b="weight 0", d="weight 7 backup").controller()
    fleet.steer(controller, 5)
    weights = haproxy.weights
    assert (weights["a"], weights["b"], weights["d"]) == (256, 0, 7)


def test_it_holds_when_all_nodes_slow_together(haproxy, fleet, steering):
    fleet.steer(steering, 6)
    before = haproxy.weights
    fleet.ticks = {name: 3 * ticks for name, ticks in fleet.ticks.items()}
    decisions = fleet.steer(steering, 10)
    assert haproxy.weights == before
    assert "slowed together" in decisions[-1].reason


def test_it_holds_without_traffic(haproxy, fleet):
    decisions = fleet.steer(haproxy.load().controller(), 3, jobs=0)
    assert haproxy.weights == FOUND
    assert "too few jobs" in decisions[-1].reason


def test_a_short_blindness_holds_and_a_long_one_restores(haproxy, fleet, steering):
    steered = haproxy.weights
    with haproxy.hidden():
        decisions = fleet.steer(steering, 3, jobs=0)
    assert all(each.action == "hold" and "Cannot reach HAProxy" in each.reason for each in decisions)
    fleet.steer(steering, jobs=0)
    assert haproxy.weights == steered
    with haproxy.hidden():
        fleet.steer(steering, 32, jobs=0)
    assert fleet.steer(steering, jobs=0)[0].action == "restore"
    assert haproxy.weights == FOUND


def test_it_holds_on_absurd_counts(haproxy, fleet, steering, monkeypatch):
    ask, steered = steering._pool._ask, haproxy.weights
    # Nothing makes HAProxy count wrongly, so its answer is changed on the way.
    monkeypatch.setattr(steering._pool, "_ask", lambda line: ask(line).replace("\nweb,b,0,", "\nweb,b,-99,"))
    decisions = fleet.steer(steering, 2)
    assert (haproxy.weights, decisions[-1].reason) == (steered, "The counts for 'b' cannot be true.")
    fleet.now += 60
    assert fleet.steer(steering)[-1].action == "restore"
    assert haproxy.weights == FOUND


def test_it_survives_a_reload_and_takes_the_new_weights_as_the_users(haproxy, fleet, steering):
    haproxy.load(a="weight 6", b="weight 5", c="weight 4")
    decisions = fleet.steer(steering, 5)
    assert not any(each.warnings for each in decisions)
    assert share(haproxy.weights, "a") > 0.5
    steering.stop()
    assert haproxy.weights == {"a": 6, "b": 5, "c": 4}


def test_it_survives_a_reset_of_the_counters(haproxy, fleet, steering):
    haproxy.ask("clear counters all")
    last = fleet.steer(steering, 2)[-1]
    assert [node.throughput >= 0 for node in last.nodes] == [True] * 3
    assert last.nodes[0].service_time == pytest.approx(0.5, rel=0.3)
    assert share(haproxy.weights, "a") > 0.5


def test_a_node_that_appears_starts_cautiously_and_earns_its_share(haproxy, fleet):
    controller = haproxy.load(a=None).controller()
    fleet.steer(controller, 5)
    haproxy.ask(f"add server web/a 127.0.0.1:{fleet.ports['a']} weight 10;enable server web/a")
    first = fleet.steer(controller, jobs=2)[-1]
    assert states(first)["a"] == "new"
    assert share(haproxy.weights, "a") < 1 / 3
    fleet.steer(controller, 10)
    assert share(haproxy.weights, "a") > 0.5


def test_a_restart_after_a_crash_knows_its_own_weights_from_the_users(haproxy, fleet, steering):
    fleet.statuses["b"] = 500
    fleet.steer(steering, 2)
    assert haproxy.weights["b"] == 0
    haproxy.lose_controller()
    del fleet.statuses["b"]
    again = haproxy.controller()
    last = fleet.steer(again, 3)[-1]
    assert {node.name: node.found_weight for node in last.nodes} == FOUND
    assert haproxy.weights["b"] > 0
    again.stop()
    assert haproxy.weights == FOUND


def test_a_stop_that_cannot_reach_the_balancer_says_so_and_the_next_run_restores(haproxy, steering):
    with haproxy.hidden(), pytest.raises(Invalid, match="could not be put back"):
        steering.stop()
    haproxy.lose_controller()
    haproxy.controller().stop()
    assert haproxy.weights == FOUND


def test_a_damaged_record_is_refused_and_kept(haproxy, steering):
    haproxy.lose_controller()
    (record,) = (haproxy.folder / "state").glob("*.json")
    record.write_text('{"found": 3')
    with pytest.raises(Unreadable, match="damaged"):
        haproxy.controller()
    assert record.read_text() == '{"found": 3'


def test_a_second_controller_is_refused(haproxy, steering):
    with pytest.raises(
        Invalid, match=r"Another controller, process .* is already steering HAProxy backend web"
    ):
        haproxy.controller()


def test_a_controller_elsewhere_is_noticed_by_its_weights(haproxy, fleet, steering):
    other = haproxy.controller(state_dir=str(haproxy.folder / "elsewhere"))
    fleet.ticks["a"] = 6
    assert any(each.applied for each in fleet.steer(other, 5))
    decisions = fleet.steer(steering, 8)
    assert "perhaps another controller" in decisions[0].warnings[0]
    assert not any(each.applied for each in decisions)
    steering.stop()
    assert haproxy.weights == FOUND


@pytest.mark.parametrize("balance", ["source", "static-rr", "first", "uri", "hash src"])
def test_a_rule_that_cannot_be_steered_is_refused(haproxy, balance):
    with pytest.raises(Unsupported, match="needs leastconn, roundrobin or random"):
        haproxy.load(balance).controller()


def test_mistakes_are_named(haproxy):
    haproxy.load()
    with pytest.raises(Invalid, match="level admin"):
        haproxy.controller(haproxy=str(haproxy.folder / "operator"))
    with pytest.raises(Invalid, match=r"There is no backend .* has the backend 'web'"):
        haproxy.controller(name="web;disable server web/a")
    with pytest.raises(Unreadable, match=r"Cannot reach HAProxy at .*absent: No such file"):
        haproxy.controller(haproxy=str(haproxy.folder / "absent"))
    with pytest.raises(Unreadable, match="does not answer as HAProxy's"):
        haproxy.controller(haproxy=f"127.0.0.1:{haproxy.fleet.port}")
