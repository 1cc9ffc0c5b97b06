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


def excesses(case, report):
    """For each figure: its distance beyond the reference's interval, the tolerance, and its half-width."""
    figures = {
        "mean_response_time": (report.mean_response_time, 0.02, report.half_width_95),
        "p99": (report.percentiles["p99"], 0.04, report.run.percentile_half_widths_95["p99"]),
        "loss_probability": (report.loss_probability, 0.1, report.run.loss_half_width_95),
    }
    return {
        name: (max(abs(value - case[name]) - case["half_width_95"][name], 0), share * case[name], half_width)
        for name, (value, share, half_width) in figures.items()
        if name in case
    }
