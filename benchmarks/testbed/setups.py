"""What is compared: each balancer's stock set-ups and its recommendation, with their stated figures."""

from dataclasses import dataclass, replace

from app.balancers.behaviour import as_written
from app.balancers.exporting import configuration
from app.balancers.formats import target_of
from app.balancers.recommending import recommend
from app.balancers.rounding.choice import Rounded, nearest_weights
from benchmarks.testbed.backend import HEALTH_PATH
from benchmarks.testbed.pools import Pool
from optimise.limits import Limits
from solver import Report, evaluate


@dataclass(frozen=True)
class SetUp:
    pool: Pool
    program: str
    dispatch: str
    weighting: str
    weights: list[int]
    report: Report
    is_recommended: bool = False

    def __str__(self):
        return f"{self.pool.name}, {self.balancer}, {self.label}"

    @property
    def place(self):
        return self.pool.name, self.program

    @property
    def balancer(self):
        return target_of(self.program).title

    @property
    def label(self):
        return f"{self.dispatch}, {self.weighting}"

    @property
    def stated(self):
        report = self.report
        return {
            "mean": report.mean_response_time,
            "p99": report.percentiles["p99"],
            "loss": report.loss_probability,
        }

    def exported(self, ports):
        """The export for backends on these ports."""
        (stage,) = self.pool.system.stages
        pairs = zip(stage.nodes, ports, strict=True)
        nodes = tuple(replace(node, address=f"127.0.0.1:{port}") for node, port in pairs)
        system = replace(self.pool.system, stages=(replace(stage, nodes=nodes, dispatch=self.dispatch),))
        rounded = Rounded([self.weights], self.report)
        return configuration(
            system, rounded, format=self.program, name=None, health_path=HEALTH_PATH, warnings=[]
        ).text


def set_ups(pool, program):
    """A recommendation that is itself a stock set-up is run once."""
    best = recommended(pool, program)
    others = (
        each
        for each in stock(pool, program)
        if (each.dispatch, each.weights) != (best.dispatch, best.weights)
    )
    return [*others, best]


def recommended(pool, program):
    found = recommend(pool.system, format=program, health_path=HEALTH_PATH)
    weighting, weights = found.chosen.weighting, [round(weight) for weight in found.chosen.weights]
    return SetUp(pool, program, found.dispatch, weighting, weights, found, is_recommended=True)


def stock(pool, program):
    """Each rule with no weights, and the rules that count no jobs at capacity weights too.

    All have the export's checks, retries and limits, so only the rule and the weights differ.
    """
    target, nodes = target_of(program), pool.system.nodes
    for dispatch in target.rules:
        written = as_written(pool.system.with_pool_fields(dispatch=dispatch), target)
        weightings = {"equal": [1] * len(nodes)}
        if dispatch in ("random", "round_robin"):
            by_capacity = written.with_weights([node.capacity for node in nodes])
            (weightings["capacity"],) = nearest_weights(by_capacity, target, Limits())
        for weighting, weights in weightings.items():
            report = evaluate(written.with_weights(weights), percentiles=(99,))
            yield SetUp(pool, program, dispatch, weighting, weights, report)
