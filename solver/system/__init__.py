"""The system being described. Every rate is per `System.time_unit`; an instance that exists is valid."""

from solver.system.checks import LARGEST_RATE, MAX_CV, SMALLEST_RATE, check_rate
from solver.system.curve import MAX_CURVE_POINTS, Degraded
from solver.system.network import (
    MAX_NODES,
    MAX_PERIODS,
    MAX_STAGES,
    PROBABILITY_SLACK,
    Period,
    SharedFailure,
    System,
)
from solver.system.node import MAX_QUEUE_LIMIT, MAX_SERVERS, UNLIMITED_SERVERS, Node, OnFailure, ServiceShape
from solver.system.stage import (
    SMALLEST_WEIGHT_RATIO,
    Balancer,
    Dispatch,
    Ejection,
    HealthChecks,
    Stage,
    Strategy,
    TableRow,
)

__all__ = [
    "LARGEST_RATE",
    "MAX_CURVE_POINTS",
    "MAX_CV",
    "MAX_NODES",
    "MAX_PERIODS",
    "MAX_QUEUE_LIMIT",
    "MAX_SERVERS",
    "MAX_STAGES",
    "PROBABILITY_SLACK",
    "SMALLEST_RATE",
    "SMALLEST_WEIGHT_RATIO",
    "UNLIMITED_SERVERS",
    "Balancer",
    "Degraded",
    "Dispatch",
    "Ejection",
    "HealthChecks",
    "Node",
    "OnFailure",
    "Period",
    "ServiceShape",
    "SharedFailure",
    "Stage",
    "Strategy",
    "System",
    "TableRow",
    "check_rate",
]
