"""The refusal of an overloaded queue."""

from solver.errors import Unstable
from solver.pool.stability import HIGHEST_LOAD


def check_load(arrival_rate: float, highest: float, *, subject: str, field: str) -> None:
    """`highest` is the arrival rate at which jobs come as fast as they can leave."""
    if arrival_rate < HIGHEST_LOAD * highest:
        return
    load = arrival_rate / highest if highest > 0 else None
    raise Unstable(
        f"The queue grows without bound: {subject} is {arrival_rate:.6g}, and "
        + (
            f"must stay below {highest:.6g} (load {load:.4g})." if load else "no job can be cleared for good."
        ),
        nodes=[{"name": "queue", "stage": None, "load": load}],
        max_arrival_rate=max(highest, 0.0),
        field=field,
    )
