"""The names of rules and balancers are compared only where they are defined, read or written."""

import ast
from fnmatch import fnmatch
from typing import get_args

import pytest

from solver.model import dispatch
from solver.system import Balancer, Dispatch
from tests.test_layers import LAYERS, syntax

NAMES = {*get_args(Dispatch), *get_args(Balancer)}
DEFINE = ["solver/system/stage.py", "solver/model/dispatch.py"]
READ_OR_WRITE = [
    "app/reading/building.py",
    "app/reading/canonical.py",
    "app/reading/requests/parsing/*",
    *(f"app/balancers/{folder}/*" for folder in (*get_args(Balancer), "gateway", "litellm")),
]


def compares_a_name(node):
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
    elif isinstance(node, ast.MatchValue):
        sides = [node.value]
    else:
        return False
    parts = [part for side in sides for part in getattr(side, "elts", [side])]
    return any(isinstance(part, ast.Constant) and part.value in NAMES for part in parts)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("stage.dispatch == 'first_free'", True),
        ("stage.balancer not in ('envoy', other)", True),
        ("match name:\n    case 'least_time': pass", True),
        ("replace(stage, dispatch='random')", False),
    ],
)
def test_a_comparison_is_found(code, expected):
    assert any(map(compares_a_name, ast.walk(ast.parse(code)))) == expected


def test_nothing_else_compares_a_name():
    places = [place for package in LAYERS for place, node in syntax(package) if compares_a_name(node)]
    allowed = DEFINE + READ_OR_WRITE
    assert [
        place for place in places if not any(fnmatch(place.split(":")[0], each) for each in allowed)
    ] == []


def test_a_rule_that_has_not_said_how_it_behaves_cannot_be_made():
    class Novel(dispatch.Rule):
        follows_weights = False
        loads_at = quota_loads = None

    with pytest.raises(TypeError, match="does not declare levels_queues"):
        Novel()


def test_each_balancer_lists_the_rules_that_it_has():
    assert {balancer: dispatch.dispatches_of(balancer) for balancer in get_args(Balancer)} == {
        "nginx": ["random", "round_robin", "least_connections", "two_choices", "least_time"],
        "haproxy": ["round_robin", "least_connections", "two_choices", "first_free"],
        "envoy": ["round_robin", "least_connections"],
        "traefik": ["round_robin", "two_choices", "least_time"],
    }
