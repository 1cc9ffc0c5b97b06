"""Seeded small systems that mix every node field, with options to suit a route."""

from random import Random
from typing import get_args

from solver.system import Balancer, Dispatch

METHODS = ("auto", "auto", "auto", "exact", "reduced", "two_state", "three_state", "lumped")
NETWORK_METHODS = ("auto", "isolated", "two_stage", "backlog")


def sometimes(random, chance, **choices):
    return {name: random.choice(values) for name, values in choices.items() if random.random() < chance}


def random_stage(random, most_nodes):
    nodes, weighted, variety = [], random.random() < 0.4, random.choice([0, 0.3])
    for index in range(random.randint(1, most_nodes)):
        node = {
            "name": f"n{index}",
            "service_rate": 10 ** random.uniform(0, 1.5),
            "address": f"n{index}.example:80",
        }
        if random.random() < 0.85:
            repair_time = 10 ** random.uniform(-3, 2)
            node |= {"mttr": repair_time, "mttf": repair_time * 10 ** random.uniform(-0.5, 6)}
        node |= sometimes(random, 0.3, accepts_when_down=[False])
        node |= sometimes(random, weighted, weight=[0, 1e-9, 1, 3])
        node |= sometimes(
            random,
            variety,
            servers=[2, 7],
            queue_limit=[1, 5, 300],
            on_failure=["lose_current", "flush", "flush_waiting"],
            repair_cv=[0.6, 4],
        )
        nodes.append(node)
    return {"nodes": nodes, "strategy": random.choice(["selective", "selective", "fixed", "table"])}


def random_question(seed):
    """A path, its options and a system."""
    random = Random(seed)
    system = {"arrival_rate": 10 ** random.uniform(-2, 1.2)}
    if is_network := random.random() < 0.25:
        links = random.choice([({}, {}), ({"next": {"b": 0.8}}, {"next": {"a": 0.3}})])
        stages = zip("ab", links, strict=True)
        system["stages"] = [random_stage(random, 2) | link | {"name": name} for name, link in stages]
    else:
        system |= random_stage(random, 3)

    route = random.choice(["evaluate", "optimise", "optimise", "simulate", "sweep", "headroom", "export"])
    if route == "simulate":
        return "/v1/simulate", {"max_jobs": 20_000, "seed": seed, "percentiles": "50,99"}, system
    options = {"method": random.choice(NETWORK_METHODS if is_network else METHODS)}
    if not is_network:  # There they need a long simulation.
        options |= sometimes(random, 0.3, percentiles=["1,99.9"], objective=["p99", "p50", "loss"])
    if route in ("evaluate", "optimise"):
        options |= sometimes(random, 0.25, queue_lengths=[True], sensitivity=[True], expand=[True])
    if route in ("optimise", "sweep", "export"):
        options |= sometimes(random, 0.2, search=["nelder_mead", "capacity"], max_loss=[0, 0.01, 1])
    if route == "sweep":
        varied = random.choice(["arrival_rate", "outage_length", "n0.service_rate", "n0.mttr"])
        options |= {"vary": varied, "start": 0.5, "stop": 40, "points": 2, "optimise": random.random() < 0.5}
    if route == "headroom":
        options["target"] = random.choice([0.01, 0.5, 50])
    if route == "export":
        options["format"] = random.choice(["nginx", "haproxy", "route53", "litellm"])
    return f"/v1/{route}", options, system


def random_balanced_question(seed):
    """As `random_question`, with the fields of real balancers and traffic, at a light load."""
    random = Random(seed)
    nodes = [
        {
            "service_rate": random.uniform(5, 10),
            "servers": random.choice([1, 4]),
            "address": f"n{n}.example:80",
        }
        | sometimes(random, 0.4, service_cv=[0.5, 2], max_rate=[50])
        for n in range(2)
    ]
    nodes[0] |= {"mttf": 200, "mttr": 2}
    system = {"arrival_rate": 2, "nodes": nodes, "dispatch": random.choice(get_args(Dispatch))}
    system |= sometimes(
        random, 0.4, balancer=get_args(Balancer), detection_delay=[1], retries=[1], timeout=[9]
    )
    system |= sometimes(random, 0.3, load_profile=[[{"duration": 9, "factor": f} for f in (0.5, 1.5)]])
    routes = {"recommend": {"format": "haproxy"}, "evaluate": {}, "optimise": {}, "simulate": {}}
    route, options = list((routes | {"sweep": {"start": 1, "stop": 2, "points": 2}}).items())[seed % 5]
    return f"/v1/{route}", options | {"precision": 0.2}, system
