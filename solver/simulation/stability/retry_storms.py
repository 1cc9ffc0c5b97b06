"""Overload that timeouts and retries can keep alive, though the system is stable until it starts."""

import math
from collections.abc import Iterator

import numpy as np

from solver import margin
from solver.arrays import Floats
from solver.model.dispatch import rule_of
from solver.system import System


def retry_storm_warnings(system: System) -> Iterator[str]:
    """Once waits pass the timeout every try fails, yet the nodes do its work: each job is then served
    1 + retries times. If that is more than they can serve, the overload feeds itself (Bronson and others,
    Metastable Failures in Distributed Systems, 2021)."""
    if not any(stage.timeout and stage.retries for stage in system.stages):
        return
    for stage, rate in zip(system.stages, margin.peak_rates(system).tolist(), strict=True):
        if not stage.timeout:
            continue
        speeds = margin.speeds(stage)
        limits = np.array([node.queue_limit or math.inf for node in stage.nodes])
        swamped = (stage.weights > 0) & (limits >= speeds * stage.timeout)
        if rule_of(stage).holds_jobs:  # It sends a server one job for each timeout, at the most.
            swamped &= [node.speed * stage.timeout <= node.usable_servers for node in stage.nodes]
        tries = min(1 + stage.retries, int(swamped.sum()))
        load = rate * tries * stage.weights[swamped].sum() / speeds[swamped].sum() if tries > 1 else 0.0
        if load < 1 and tries > 1 and not rule_of(stage).counts_jobs:
            load = rate * _load_of_worst_group(stage.weights[swamped], speeds[swamped], stage.retries)
        if load >= 1:
            yield (
                f"{stage.label}: timeouts and retries can feed an overload that does not clear. Once "
                f"waits pass the timeout, a job is tried up to {tries} times and the nodes still do the "
                f"work, which is {load:.0%} of what they can serve"
                f"{' at the peak' if system.load_profile else ''}. "
                "Lower retries, or give the nodes a queue_limit that keeps waits below the timeout."
            )


def _load_of_worst_group(weights: Floats, speeds: Floats, retries: int) -> float:
    """For one job per unit time, if every try fails at the m nodes with the most weight for their speed.

    With W their weight, a job that has tried j of them tries another with chance about
    (W - j W / m) / (1 - j W / m). One node alone is left out, since no job is sent back to it.
    """
    order = np.argsort(-weights / speeds)
    inside, sizes = weights[order].cumsum(), np.arange(1, len(order) + 1)
    used = np.minimum(np.arange(1 + retries)[:, None] / sizes, 1) * inside
    tries = np.cumprod((inside - used) / np.maximum(1 - used, 1e-12), axis=0).sum(axis=0)
    return float((tries / speeds[order].cumsum())[1:].max())
