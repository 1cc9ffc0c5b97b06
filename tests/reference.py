"""The cases in tests/data, whose answers were computed independently of this code."""

import json
from pathlib import Path

import pytest

from solver.system import Node, Stage, System

DATA = Path(__file__).parent / "data"


def cases(file):
    return json.loads((DATA / f"{file}.json").read_text())


def case(file, name):
    return next(each for each in cases(file) if each["name"] == name)


def each_case(file, having="name"):
    chosen = [each for each in cases(file) if having in each]
    return pytest.mark.parametrize("case", chosen, ids=[each["name"] for each in chosen])


def system_of(case):
    described = case["system"]
    stages = described.get("stages") or [{key: described[key] for key in ("nodes", "strategy")}]
    return System(
        described["arrival_rate"],
        tuple(
            Stage(**{**stage, "nodes": tuple(Node(**node) for node in stage["nodes"])}) for stage in stages
        ),
    )
