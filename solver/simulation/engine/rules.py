"""How each `Rule` of solver.model.dispatch is set up for the compiled loop. A new rule needs a row here."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from solver.errors import Unsupported
from solver.model import dispatch
from solver.simulation.engine.compiled import layout
from solver.simulation.engine.compiled.layout import (
    FREE_SERVER,
    IDLE_FIRST,
    JOBS_PER_WEIGHT,
    NO_SCORE,
    ONE_DRAW,
    RANKING,
    SCAN,
    TIME_PER_WEIGHT,
    TWO_DRAWS,
    UNLIMITED,
)
from solver.system import Stage

# Smooth round robin looks at every node. In a wider stage that would be most of a job's cost, so nodes are
# ranked by when their next turn is due, which spaces each node's jobs as evenly.
MOST_NODES_SCANNED = 64
# Among more nodes than this, a ranking finds the same free server sooner than a scan.
_MOST_SCANNED_FOR_A_SERVER = 24
# In seconds. nginx's least_time ages its averages by this setting, which also times an ejection.
_DEFAULT_FAIL_TIMEOUT = 10


class _Mechanism(NamedTuple):
    choice: int
    """How the balancer finds a node. In a wide stage a `RANKING` replaces a `SCAN`."""
    score: int
    flag: str | None = None
    """The flag of `layout.STAGE` that sets this rule apart from others like it."""


_MECHANISMS: dict[type[dispatch.Rule], _Mechanism] = {
    dispatch.Random: _Mechanism(ONE_DRAW, NO_SCORE),
    dispatch.RoundRobin: _Mechanism(SCAN, NO_SCORE),
    dispatch.EnvoyRoundRobin: _Mechanism(RANKING, NO_SCORE, "keeps_order"),
    dispatch.TraefikRoundRobin: _Mechanism(RANKING, NO_SCORE, "keeps_order"),
    dispatch.LeastConnections: _Mechanism(SCAN, JOBS_PER_WEIGHT),
    dispatch.HaproxyLeastConnections: _Mechanism(RANKING, IDLE_FIRST),
    dispatch.NginxLeastTime: _Mechanism(SCAN, TIME_PER_WEIGHT, "ages_times"),
    dispatch.TraefikLeastTime: _Mechanism(SCAN, TIME_PER_WEIGHT),
    dispatch.TwoChoices: _Mechanism(TWO_DRAWS, JOBS_PER_WEIGHT),
    dispatch.TraefikTwoChoices: _Mechanism(TWO_DRAWS, JOBS_PER_WEIGHT, "takes_neighbour"),
    dispatch.LeastRequest: _Mechanism(RANKING, NO_SCORE, "is_least_request"),
    dispatch.FirstFree: _Mechanism(SCAN, FREE_SERVER),
    dispatch.HaproxyFirstFree: _Mechanism(SCAN, FREE_SERVER, "goes_back"),
}


def balancers_of(stage: Stage) -> int:
    """Independent random draws are the same however many balancers make them."""
    return 1 if dispatch.rule_of(stage).is_memoryless else stage.balancer_count


def ranks_in_place_of_scanning(stage: Stage) -> bool:
    """Whether smooth round robin is approximated."""
    choice, score, _ = _mechanism(stage)
    return choice == SCAN and score != FREE_SERVER and len(stage.nodes) > MOST_NODES_SCANNED


def keeps_recent_times(stage: Stage) -> bool:
    """Whether each of its links needs a row of `LoopState.recent_times`."""
    return _mechanism(stage) == (SCAN, TIME_PER_WEIGHT, None)


def describe_balancer(record: np.void, stage: Stage, seconds_per_unit: float) -> None:
    """Fills in the fields of `layout.STAGE` that depend on the rule."""
    rule, (choice, score, flag) = dispatch.rule_of(stage), _mechanism(stage)
    most_scanned = _MOST_SCANNED_FOR_A_SERVER if score == FREE_SERVER else MOST_NODES_SCANNED
    record["choice"] = RANKING if choice == SCAN and len(stage.nodes) > most_scanned else choice
    record["score"], record["counts_jobs"] = score, rule.counts_jobs
    if flag:
        record[flag] = True
    if isinstance(rule, dispatch.TwoChoices | dispatch.LeastRequest):
        record["draws"] = rule.draws
        record["distinct"] = isinstance(rule, dispatch.TwoChoices) and rule.distinct
    if rule.remembers_times:
        record["milliseconds"] = 1000 * seconds_per_unit
        pause = stage.ejection.pause * seconds_per_unit if stage.ejection else _DEFAULT_FAIL_TIMEOUT
        record["fail_timeout"] = round(pause)


def links_of(stage: Stage, record: np.void) -> np.ndarray:
    """What each balancer knows of each node at the start. `record` is from `describe_balancer`."""
    links = np.zeros((balancers_of(stage), len(stage.nodes)), layout.LINK)
    if dispatch.rule_of(stage).holds_jobs:
        links["servers"], links["credit"] = dispatch.divided_servers(stage), np.arange(len(stage.nodes))
    elif len(links) > 1:
        # Independent balancers are at different points of their rounds.
        phases = fixed_random(links.size).reshape(links.shape) / UNLIMITED
        links["credit"] = -phases * np.minimum(len(stage.nodes) * stage.weights, 1)
    if record["ages_times"]:
        # nginx forgets how it started, and starting near the truth shortens the warm-up. Traefik never does.
        links["average"] = np.round([record["milliseconds"] / node.service_rate for node in stage.nodes])
        links["aged_at"] = -1
    return links.ravel()


@lru_cache(maxsize=8)
def fixed_random(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, UNLIMITED, count)


def _mechanism(stage: Stage) -> _Mechanism:
    if (mechanism := _MECHANISMS.get(type(dispatch.rule_of(stage)))) is None:
        raise Unsupported(
            f"The simulator cannot model {stage.balancer}'s {stage.dispatch}.", field="dispatch"
        )
    return mechanism
