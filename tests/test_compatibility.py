"""A program written against any released commit keeps working."""

import json

import pytest

from tests import surface
from tests.reference import DATA
from tests.server import running_server


@pytest.fixture(params=["192cada", "1412a5a"])
def released(request):
    return json.loads((DATA / "released" / f"{request.param}.json").read_text())


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with running_server(tmp_path_factory.mktemp("released")) as server:
        yield server.client


@pytest.fixture(scope="module")
def answer_fields(client):
    return surface.answer_fields(client)


def breaks(released, today):
    """The ways in which a call that suited `released` could fail or change its meaning."""
    order, names = released["positional"], {*released["positional"], *released["keywords"]}
    taken = {*today["positional"], *today["keywords"]}
    return [
        *([f"order {today['positional']}"] if today["positional"][: len(order)] != order else []),
        *(f"{name} is gone" for name in sorted(names - taken)),
        *(f"{name} is now required" for name in sorted(taken - names - set(today["defaults"]))),
        *(
            f"the default of {name}"
            for name, default in released["defaults"].items()
            if today["defaults"].get(name, "none") != default
        ),
    ]


def test_a_changed_signature_is_noticed():
    released = surface.parameters(lambda a, b=1, *, c=2: None)
    assert breaks(released, surface.parameters(lambda a, b=1, d=0, *, c=2, e=3: None)) == []
    assert breaks(released, surface.parameters(lambda b, a, *, e: None)) == [
        "order ['b', 'a']",
        "c is gone",
        "e is now required",
        "the default of b",
        "the default of c",
    ]


def test_import_paths_and_arguments(released):
    today = surface.signatures()
    assert released["signatures"].keys() - today.keys() == set()
    found = {name: breaks(each, today[name]) for name, each in released["signatures"].items() if each}
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_flags(released):
    assert set(released["flags"]) - set(surface.flags()) == set()


def test_routes_and_their_options(client, released):
    assert set(released["routes"]) - set(surface.routes(client)) == set()


def test_answer_fields(answer_fields, released):
    today = answer_fields
    gone = {name: set(fields) - set(today[name]) for name, fields in released["answer_fields"].items()}
    assert {name: fields for name, fields in gone.items() if fields} == {}


def test_saved_ids(client, released):
    today = surface.saved_ids(client)
    assert {name: today[name] for name in released["saved_ids"]} == released["saved_ids"]
