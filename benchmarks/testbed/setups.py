"""What is compared: each balancer's recommendation and stock set-ups, with the figures stated for them."""

from dataclasses import dataclass, replace

from app.balancers.exporting import configuration
from app.balancers.formats import target_of
from app.balancers.recommending import recommend
from app.balancers.rounding.choice import Rounded
from benchmarks.testbed.backend import HEALTH_PATH
from benchmarks.testbed.pools import Pool

# People set weights by capacity under these rules. Under the others that is rare, or changes nothing.
_OFTEN_WEIGHTED = ("random", "round_robin", "least_connections")


@dataclass(frozen=True)
class SetUp:
    pool: Pool
    program: str
    dispatch: str
    weighting: str
    weights: list[int]
    stated: dict[str, float]
    is_recommended: bool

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

    def exported(self, ports):
        """The export for backends on these ports."""
        (stage,) = self.pool.system.stages
        pairs = zip(stage.nodes, ports, strict=True)
        nodes = tuple(replace(node, address=f"127.0.0.1:{port}") for node, port in pairs)
        system = replace(self.pool.system, stages=(replace(stage, nodes=nodes, dispatch=self.dispatch),))
        # A report would give only the heading's comments.
        rounded = Rounded([self.weights], None)
        return configuration(
            system, rounded, format=self.program, name=None, health_path=HEALTH_PATH, warnings=[]
        ).text


def set_ups(pool, program):
    """Rows of `recommend`'s own table, with the recommended one last.

    All have the export's checks, retries and limits, so only the rule and the weights differ.
    """
    rows = recommend(pool.system, format=program, health_path=HEALTH_PATH).alternatives
    return [
        SetUp(
            pool,
            program,
            row.dispatch,
            row.weighting,
            [round(weight) for weight in row.weights],
            {"mean": row.mean_response_time, "p99": row.p99, "loss": row.loss_probability},
            row.recommended,
        )
        for row in sorted(rows, key=lambda row: row.recommended)
        if row.recommended or _is_stock(row)
    ]


def _is_stock(row):
    return row.weighting == "equal" or (row.weighting == "capacity" and row.dispatch in _OFTEN_WEIGHTED)
