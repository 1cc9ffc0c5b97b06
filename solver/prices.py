"""What a system costs to run, in its `currency` per `time_unit`."""

from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

from solver.report import Report
from solver.system import System


def cost_of(system: System, throughputs: Iterable[float]) -> float | None:
    """`throughputs` runs over the nodes of every stage in turn. None if the system has no prices."""
    if not system.has_prices:
        return None
    return sum(node.cost_at(rate) for node, rate in zip(system.nodes, throughputs, strict=True))


def cost_text(per_hour: float, currency: str | None) -> str:
    """As in "$12.50/h", "12.50 CHF/h" or "0.0038/h"."""
    amount = f"{per_hour:,.2f}" if per_hour >= 1 or per_hour == 0 else f"{Decimal(f'{per_hour:.3g}'):f}"
    if currency and currency.isalpha():
        return f"{amount} {currency}/h"
    return f"{currency or ''}{amount}/h"


def with_costs(system: System, report: Report) -> Report:
    """The report on `system`, with its cost and each node's if it has prices."""
    if not system.has_prices:
        return report
    pairs = zip(system.nodes, report.nodes, strict=True)
    nodes = [replace(reported, cost=node.cost_at(reported.throughput)) for node, reported in pairs]
    cost = cost_of(system, (node.throughput for node in nodes))
    return replace(report, nodes=nodes, cost=cost, currency=system.currency)
