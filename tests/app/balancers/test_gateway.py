"""An HTTPRoute: Services of pods, with no failover between them."""

import math

import jsonschema_rs
import pytest
import scipy
import yaml

import apportion
from solver.errors import Infeasible, Unsupported
from tests.app.balancers.test_editing import ROUTE
from tests.reference import DATA

SCHEMA = DATA.parents[2] / "shared/schemas/gateway-api/httproutes.yaml"
BIG, SMALL = {"name": "big", "count": 3, "service_rate": 20}, {"name": "small", "service_rate": 30}
OUTAGES = {"mttf": "900s", "mttr": "100s"}


def system(big=(), small=(), **fields):
    return {"arrival_rate": 50, "nodes": [BIG | dict(big), SMALL | dict(small)], **fields}


def references(text):
    return list(yaml.safe_load_all(text))[-1]["spec"]["rules"][-1]["backendRefs"]


def share_of_big(text):
    big, small = (each.get("weight", 1) for each in references(text)[:2])
    return big / (big + small)


def test_the_split_and_the_figures_are_those_of_separate_queues():
    def mean(share):
        return share / (20 - 50 * share / 3) + (1 - share) / (30 - 50 * (1 - share))

    answer = apportion.export(system(), format="gateway", percentiles=[99])
    assert [each["name"] for each in references(answer.text)] == ["big", "small"]
    share = share_of_big(answer.text)
    assert share == pytest.approx(scipy.optimize.minimize_scalar(mean, bounds=(0.45, 0.99)).x, abs=0.005)
    assert answer.report.mean_response_time == pytest.approx(mean(share))
    assert sum(node.traffic_share for node in answer.report.nodes[:3]) == pytest.approx(share)
    time = answer.report.percentiles["p99"]
    tail = share * math.exp(-time * (20 - 50 * share / 3)) + (1 - share) * math.exp(-time * (50 * share - 20))
    assert tail == pytest.approx(0.01, rel=0.01)


def test_a_service_that_is_down_loses_its_share_but_a_pod_does_not():
    answer = apportion.export(system(OUTAGES, OUTAGES, arrival_rate=10), format="gateway")
    share = share_of_big(answer.text)
    assert answer.report.loss_probability == pytest.approx(share * 0.1**3 + (1 - share) * 0.1)
    with pytest.raises(Infeasible, match="whole Service small"):
        apportion.export(system(OUTAGES, OUTAGES), format="gateway", survive=True)


def test_a_service_keeps_room_for_its_own_pods_outage():
    answer = apportion.export(
        system(OUTAGES, {"service_rate": 22}, arrival_rate=55), format="gateway", survive=True
    )
    assert 55 * share_of_big(answer.text) < 2 * 20


def test_a_users_route_gets_only_weights():
    advice = apportion.recommend(system(), config=ROUTE.encode(), emit="file")
    assert {row.weighting for row in advice.alternatives} >= {"equal", "capacity", "current"}
    current = next(row for row in advice.alternatives if row.weighting == "current")
    assert current.mean_response_time == pytest.approx(0.75 / 7.5 + 0.25 / 17.5)
    assert advice.chosen.safe
    assert advice.mean_response_time < 0.95 * current.mean_response_time
    assert share_of_big(advice.configuration) == pytest.approx(sum(node.weight for node in advice.nodes[:3]))
    assert references(advice.configuration)[2] == {"name": "old", "port": 8080, "weight": 0}
    assert str(advice).startswith("Use ")


def test_more_services_than_a_rule_takes_are_refused():
    nodes = [{"name": f"n{at}", "service_rate": 9} for at in range(17)]
    with pytest.raises(Unsupported, match="at most 16 Services"):
        apportion.export({"arrival_rate": 1, "nodes": nodes}, format="gateway")


def test_what_is_written_or_edited_fits_the_schema():
    if not SCHEMA.exists():
        pytest.skip("../shared/schemas is absent")
    versions = yaml.load(SCHEMA.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"][
        "versions"
    ]
    [schema] = (each["schema"]["openAPIV3Schema"] for each in versions if each["name"] == "v1")
    odd = system(
        {"name": "9 Große: Pods", "count": 900}, {"address": "small.shop.svc:8080"}, timeout="125.5s"
    )
    texts = [
        apportion.export(odd, format="gateway", search="capacity", precision=0.2).text,
        *(
            apportion.export(system(), format="gateway", config=ROUTE.encode(), emit=emit).text
            for emit in ("file", "block")
        ),
    ]
    for text in texts:
        jsonschema_rs.validate(schema, list(yaml.safe_load_all(text))[-1])
    assert references(texts[0])[1] | {"weight": 1} == {
        "name": "small",
        "namespace": "shop",
        "port": 8080,
        "weight": 1,
    }


def test_other_questions_allow_for_a_route_or_say_that_they_do_not():
    single = system({"count": None, "service_rate": 60}, OUTAGES)
    report = apportion.evaluate(single, config=ROUTE.encode(), precision=0.05)
    assert report.loss_probability == pytest.approx(0.25 * 0.1, rel=0.15)
    assert "as one pool" in " ".join(apportion.evaluate(system(), config=ROUTE.encode()).warnings)
