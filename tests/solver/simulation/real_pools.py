"""The systems of tests/data/real-pools.json, built without the file readers."""

from solver.system import Node, Period, SharedFailure, Stage, System


def _with_rates(fields):
    rates = {"mttf": "failure_rate", "mttr": "repair_rate"}
    return {rates.get(name, name): 1 / value if name in rates else value for name, value in fields.items()}


def real_pool(case):
    fields = dict(case["system"])
    default = {"accepts_when_down": fields.pop("accepts_when_down")}
    nodes = tuple(Node(**default | _with_rates(node)) for node in fields.pop("nodes"))
    shared = tuple(
        SharedFailure(**_with_rates(each) | {"nodes": tuple((None, name) for name in each["nodes"])})
        for each in fields.pop("shared_failures", ())
    )
    profile = tuple(Period(**period) for period in fields.pop("load_profile", ()))
    rate = fields.pop("arrival_rate")
    return System(rate, (Stage(nodes, **fields),), shared_failures=shared, load_profile=profile)
