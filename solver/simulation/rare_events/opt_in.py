"""What time may be skipped under. A rule or feature that is not named here has every job played."""

from solver.features import Feature, features
from solver.model.dispatch import rule_of
from solver.system import System

# Each was checked against runs that skip nothing, by benchmarks/skipping_study.py or rare_outage_study.py.
# A dispatch rule's feature only lets the `Rule` answer for itself.
SKIPPABLE = frozenset(
    {
        Feature.NETWORK,
        Feature.SHARED_FAILURES,
        Feature.LOAD_PROFILE,
        Feature.ROUTING_TABLE,
        Feature.WIDE_ROUTING_TABLE,
        Feature.ROUND_ROBIN,
        Feature.LEAST_CONNECTIONS,
        Feature.TWO_CHOICES,
        Feature.FIRST_FREE,
        Feature.LEAST_TIME,
        Feature.CHOICE_COUNT,
        Feature.SEVERAL_BALANCERS,
        Feature.DETECTION_DELAY,
        Feature.RETRIES,
        Feature.TIMEOUT,
        Feature.SEVERAL_SERVERS,
        Feature.QUEUE_LIMIT,
        Feature.LOSS_ON_FAILURE,
        Feature.REPAIR_CV,
        Feature.STEADY_REPAIRS,
        Feature.SERVICE_CV,
        Feature.SERVICE_SHAPE,
        Feature.SLOWDOWN,
        Feature.DEGRADED,
        Feature.RATE_WINDOW,
    }
)


def allows_skipping(system: System) -> bool:
    return features(system).keys() <= SKIPPABLE and all(
        rule_of(stage).allows_skipping for stage in system.stages
    )
