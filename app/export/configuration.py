"""From an optimised report to a balancer's configuration."""

from dataclasses import dataclass
from typing import Literal

from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import System

Format = Literal["nginx", "haproxy", "route53", "litellm"]


@dataclass(frozen=True, kw_only=True)
class Export:
    text: str
    media_type: str
    warnings: list[str]
    weights: list[int]
    """In the order of the report's nodes."""
    report: Report | None
    """At the rounded weights; None if they overload a node."""


def check_exportable(system: System, *, format: Format, name: str | None = None) -> None:
    """Make every refusal that needs no weights, so that it can come before the search."""
    raise NotImplementedError


def export(
    system: System,
    report: Report,
    *,
    format: Format,
    name: str | None = None,
    method: str = "auto",
    tolerance: float = 1e-3,
    progress: OnProgress = ignore_progress,
) -> Export:
    """`report` is the optimised one for `system`; its warnings and percentiles are carried over.

    `name` is that of the upstream, backend, DNS record or model group.
    """
    raise NotImplementedError
