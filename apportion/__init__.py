"""What share of the jobs should each server get?

    import apportion

    system = apportion.read("servers.csv", arrival_rate="200/s")
    print(apportion.optimise(system, max_load=0.8))

Each function answers as the HTTP route of its name does, and takes that route's options as keywords.
"""

from apportion import shadows as _shadows  # noqa: F401  # First, so that it explains a failure of the rest.
from apportion.answers import Estimate, Export, Fit, Headroom, NoHeadroom, Recommendation, Report, Sweep
from apportion.fleets import Cheapest, cheapest
from apportion.questions import (
    estimate,
    evaluate,
    export,
    fit,
    headroom,
    optimise,
    read,
    recommend,
    simulate,
    sweep,
)
from apportion.steering import steer

# isort: split
from app.steering.answer import SteeredNode, SteeringDecision
from optimise.recommendation import Alternative
from solver.errors import ApportionError, Infeasible, Invalid, TooLarge, Unreadable, Unstable, Unsupported
from solver.progress import Progress
from solver.report import Baseline, Losses, Margin, NodeReport, StageReport
from solver.system import Degraded, Node, Period, SharedFailure, Stage, System, TableRow

__all__ = [
    "Alternative",
    "ApportionError",
    "Baseline",
    "Cheapest",
    "Degraded",
    "Estimate",
    "Export",
    "Fit",
    "Headroom",
    "Infeasible",
    "Invalid",
    "Losses",
    "Margin",
    "NoHeadroom",
    "Node",
    "NodeReport",
    "Period",
    "Progress",
    "Recommendation",
    "Report",
    "SharedFailure",
    "Stage",
    "StageReport",
    "SteeredNode",
    "SteeringDecision",
    "Sweep",
    "System",
    "TableRow",
    "TooLarge",
    "Unreadable",
    "Unstable",
    "Unsupported",
    "cheapest",
    "estimate",
    "evaluate",
    "export",
    "fit",
    "headroom",
    "optimise",
    "read",
    "recommend",
    "simulate",
    "steer",
    "sweep",
]
