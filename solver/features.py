"""The ways in which a system departs from the thesis's pool. A method is refused any that it does not claim.

The thesis's pool has Poisson arrivals split at random among single exponential servers, which fail
independently, are repaired in exponential times, keep their jobs, and are seen to fail at once.
"""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum

from solver.model.dispatch import LeastRequest, rule_of
from solver.system import Node, Stage, System
from solver.system.checks import MAX_REPAIR_PHASES


class Feature(Enum):
    """Each value is the field that brings the feature in, and the feature in words."""

    NETWORK = "stages", "stages in series or with feedback"
    SHARED_FAILURES = "shared_failures", "shared_failures"
    LOAD_PROFILE = "load_profile", "a load_profile"

    ROUTING_TABLE = "strategy", "a routing table"
    WIDE_ROUTING_TABLE = "strategy", "a routing table over more than 10 nodes that fail"
    ROUND_ROBIN = "dispatch", "the dispatch round_robin"
    LEAST_CONNECTIONS = "dispatch", "the dispatch least_connections"
    TWO_CHOICES = "dispatch", "the dispatch two_choices"
    FIRST_FREE = "dispatch", "the dispatch first_free"
    LEAST_TIME = "dispatch", "the dispatch least_time"
    CHOICE_COUNT = "choice_count", "a choice_count above 2"
    SEVERAL_BALANCERS = "balancer_count", "a balancer_count above 1"
    DETECTION_DELAY = "detection_delay", "a detection_delay"
    RETRIES = "retries", "retries"
    TIMEOUT = "timeout", "a timeout"

    SEVERAL_SERVERS = "servers", "several servers"
    QUEUE_LIMIT = "queue_limit", "a queue_limit"
    LOSS_ON_FAILURE = "on_failure", "an on_failure that loses jobs"
    REPAIR_CV = "repair_cv", "a repair_cv other than 1"
    STEADY_REPAIRS = "repair_cv", "a repair_cv below 0.2"
    SERVICE_CV = "service_cv", "a service_cv other than 1"
    SERVICE_SHAPE = "service_shape", "a service_shape"
    SLOWDOWN = "slowdown", "jobs that slow each other down (slowdown or cores)"
    DEGRADED = "degraded", "slow spells (degraded)"
    RATE_WINDOW = "rate_window", "a quota that refuses jobs (rate_window)"

    def __init__(self, field: str, description: str) -> None:
        self.field, self.description = field, description


# A table is analysed one configuration at a time, and there are 2 to this power of them.
MAX_TABLE_NODES = 10

NODE_FIELDS = frozenset(
    {Feature.SEVERAL_SERVERS, Feature.QUEUE_LIMIT, Feature.LOSS_ON_FAILURE, Feature.REPAIR_CV}
)
"""What a quasi-birth-death process can hold of one node."""

_OF_SYSTEM: dict[Feature, Callable[[System], bool]] = {
    Feature.NETWORK: lambda system: not system.is_pool,
    Feature.SHARED_FAILURES: lambda system: bool(system.shared_failures),
    Feature.LOAD_PROFILE: lambda system: any(period.factor != 1 for period in system.load_profile),
}
_OF_STAGE: dict[Feature, Callable[[Stage], bool]] = {
    Feature.WIDE_ROUTING_TABLE: lambda stage: (
        stage.strategy == "table" and sum(node.fails for node in stage.nodes) > MAX_TABLE_NODES
    ),
    Feature.CHOICE_COUNT: lambda stage: stage.choice_count > 2 and isinstance(rule_of(stage), LeastRequest),
    Feature.SEVERAL_BALANCERS: lambda stage: stage.balancer_count > 1 and not rule_of(stage).is_memoryless,
    Feature.DETECTION_DELAY: lambda stage: stage.detection_delay > 0,
    Feature.RETRIES: lambda stage: stage.retries > 0,
    Feature.TIMEOUT: lambda stage: stage.timeout is not None,
}
_OF_NODE: dict[Feature, Callable[[Node], bool]] = {
    Feature.SEVERAL_SERVERS: lambda node: node.servers > 1,
    Feature.QUEUE_LIMIT: lambda node: node.queue_limit is not None,
    Feature.LOSS_ON_FAILURE: lambda node: node.fails and node.on_failure != "keep",
    Feature.REPAIR_CV: lambda node: node.fails and node.repair_cv != 1,
    Feature.STEADY_REPAIRS: lambda node: node.fails and node.repair_cv**2 * MAX_REPAIR_PHASES < 1 - 1e-9,
    Feature.SERVICE_CV: lambda node: node.service_cv != 1,
    Feature.SERVICE_SHAPE: lambda node: node.service_shape is not None,
    Feature.SLOWDOWN: lambda node: node.shares_processors,
    Feature.DEGRADED: lambda node: node.degraded is not None,
    Feature.RATE_WINDOW: lambda node: node.rate_window is not None,
}
# A value that is missing from these raises KeyError, so that a new one cannot pass for an old one.
_OF_STRATEGY: dict[str, tuple[Feature, ...]] = {
    "fixed": (),
    "selective": (),
    "table": (Feature.ROUTING_TABLE,),
}
_OF_DISPATCH: dict[str, tuple[Feature, ...]] = {
    "random": (),
    "round_robin": (Feature.ROUND_ROBIN,),
    "least_connections": (Feature.LEAST_CONNECTIONS,),
    "two_choices": (Feature.TWO_CHOICES,),
    "first_free": (Feature.FIRST_FREE,),
    "least_time": (Feature.LEAST_TIME,),
}


def features(system: System) -> dict[Feature, str]:
    """Each feature that the system uses, with the first place that does, as in "node 'a'"."""
    found: dict[Feature, str] = {}
    for feature, place in _uses(system):
        found.setdefault(feature, place)
    return found


def _uses(system: System) -> Iterator[tuple[Feature, str]]:
    yield from ((feature, "the system") for feature, is_used in _OF_SYSTEM.items() if is_used(system))
    for stage in system.stages:
        rule_of(stage)  # Refuses a rule that the balancer does not have.
        used: Iterable[Feature] = (
            *_OF_STRATEGY[stage.strategy],
            *_OF_DISPATCH[stage.dispatch],
            *(feature for feature, is_used in _OF_STAGE.items() if is_used(stage)),
        )
        yield from (
            (feature, "the pool" if stage.name is None else f"stage {stage.name!r}") for feature in used
        )
        for node in stage.nodes:
            yield from ((feature, f"node {node.name!r}") for feature, uses in _OF_NODE.items() if uses(node))
