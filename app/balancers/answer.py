"""The formats' names and an export's answer. Every command imports this file, so it imports little."""

from dataclasses import dataclass, field
from typing import Literal

from solver.report import Report

Format = Literal["nginx", "haproxy", "envoy", "traefik", "gateway", "route53", "litellm"]
Emit = Literal["block", "file", "diff"]


@dataclass(frozen=True, kw_only=True)
class Export:
    text: str = field(repr=False)
    media_type: str
    warnings: list[str]
    weights: list[int]
    """In the order of the report's nodes. 0 is a standby."""
    report: Report | None
    """Of the written configuration; None if its weights overload a node."""
    diff: str | None = field(default=None, repr=False)
    """With `emit` file or diff: the edit as a unified diff, which is empty if nothing needs to change."""
    encoding: str | None = None
    """What to save `text` in, if it is from a user's file that is not UTF-8."""
    summary: str | None = None
    """The figures in words, where `text` is the user's own and so does not state them."""
