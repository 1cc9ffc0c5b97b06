"""The formats' names and an export's answer. Every command imports this file, so it imports little."""

from dataclasses import dataclass
from typing import Literal

from solver.report import Report

Format = Literal["nginx", "haproxy", "envoy", "route53", "litellm"]


@dataclass(frozen=True, kw_only=True)
class Export:
    text: str
    media_type: str
    warnings: list[str]
    weights: list[int]
    """In the order of the report's nodes. 0 is a standby."""
    report: Report | None
    """Of the written configuration; None if its weights overload a node."""
