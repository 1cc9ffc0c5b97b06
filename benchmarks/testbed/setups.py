"""What is compared: each balancer's recommendation and defaults, with the figures stated for them."""

from dataclasses import dataclass, replace

from app.balancers.exporting import configuration, written_system
from app.balancers.formats import target_of
from app.balancers.recommending import recommend
from app.balancers.rounding.choice import Rounded
from benchmarks.testbed.backend import HEALTH_PATH
from benchmarks.testbed.pools import Pool
from solver import evaluate

# People set weights by capacity under these rules. Under the others that is rare, or changes nothing.
_OFTEN_WEIGHTED = ("random", "round_robin", "least_connections")
VERSIONS = {"nginx": "1.31", "traefik": "3.7"}
# Where jobs are lost, the options under which `recommend` minds one figure alone.
AIMS = {"mean": {"max_loss": 0.5}, "loss": {"objective": "loss"}}


@dataclass(frozen=True)
class SetUp:
    pool: Pool
    program: str
    dispatch: str
    weighting: str
    weights: list[int]
    stated: dict[str, float]
    aim: str | None
    """What `recommend` was asked for: "default", or one of `AIMS`. None for a default configuration."""

    @property
    def is_recommended(self):
        return self.aim is not None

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
        return f"{self.dispatch}, {f'for the {self.aim}' if self.aim in AIMS else self.weighting}"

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
    """Rows of `recommend`'s own table, with the recommended ones last.

    All have the export's checks, retries and limits, so only the rule and the weights differ.
    """
    found = {
        aim: recommend(
            pool.described or pool.system,
            format=program,
            health_path=HEALTH_PATH,
            balancer_version=VERSIONS.get(program),
            **options,
        )
        for aim, options in ({"default": {}} | (AIMS if pool.faults else {})).items()
    }
    table = found["default"].alternatives
    defaults = [row for row in table if _is_default(pool, row) and not row.recommended]
    rows = [(row, _evaluated(pool, program, row), None) for row in defaults]
    rows += [
        (answer.chosen, _evaluated(pool, program, answer.chosen) if pool.described else answer, aim)
        for aim, answer in found.items()
    ]
    return [
        SetUp(
            pool,
            program,
            row.dispatch,
            row.weighting,
            [round(weight) for weight in row.weights],
            {
                "mean": report.mean_response_time,
                "p99": report.percentiles["p99"],
                "loss": report.loss_probability,
            },
            aim,
        )
        for row, report, aim in rows
    ]


def _evaluated(pool, program, row):
    """As an export of that row would be. The table itself spends few jobs on a row that is far behind."""
    written = written_system(pool.system.with_pool_fields(dispatch=row.dispatch), format=program)
    return evaluate(written.with_weights(row.weights), percentiles=(99,), precision=0.02)


def _is_default(pool, row):
    if pool.plain_only:
        return row.weighting == "equal" and row.dispatch in ("least_connections", "least_time")
    return row.weighting == "equal" or (row.weighting == "capacity" and row.dispatch in _OFTEN_WEIGHTED)
