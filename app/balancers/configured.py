"""What a configuration does to a system, beyond the fields that a system file has for it."""

from dataclasses import replace

from app.balancers.behaviour import never_checked
from app.balancers.config import Config
from app.balancers.needs import Needs, PassiveChecks
from app.balancers.subsets import with_stage
from app.reading.merging.from_config import match_servers
from solver.system import Ejection, Node, Stage, System

# A pause shorter than this share of an outage hardly lengthens it.
_LONG_PAUSE = 0.5


def place_of(system: System, config: Config) -> tuple[int, dict[int, int]]:
    """The stage that the file is for, and for each of its nodes that the file has, the server's position."""
    theirs = [list(filter(None, (server.name, server.address))) for server in config.servers]
    found = [
        match_servers(
            [list(filter(None, (node.name, node.address))) for node in stage.nodes],
            [node.kind for node in stage.nodes] if config.format == "gateway" else None,
            theirs,
        ).pairs
        for stage in system.stages
    ]
    index = max(range(len(found)), key=lambda at: len(found[at]))
    return index, found[index]


def as_configured(system: System, config: Config, *, is_edited: bool = False) -> tuple[System, list[str]]:
    """The system with nginx's pauses after failures, and without a timeout that only limits silence.

    A detection_delay that the system states stands, unless the pauses are long or the file `is_edited`.
    """
    index, _ = place_of(system, config)
    needs, warnings = Needs.of(system)[index], list[str]()
    if not is_edited and config.format == "gateway":
        return with_stage(system, index, _without_failover(needs, warnings)), warnings
    needs = replace(needs, stage=_with_idle_limit(needs, config, warnings))
    return with_stage(system, index, _with_pauses(needs, config, is_edited, warnings)), warnings


def _without_failover(needs: Needs, warnings: list[str]) -> Stage:
    """One pool can stand for a route only if each Service is one node."""
    stage = needs.stage
    if len({node.kind or node.name for node in stage.nodes}) == len(stage.nodes):
        return never_checked(replace(needs, stage=replace(stage, nodes=tuple(map(_refusing, stage.nodes)))))
    warnings.append(
        "These figures take all the pods as one pool, with failover between Services. Only export and "
        "recommend keep the Services apart, so use them for the route's own figures."
    )
    return stage


def _with_idle_limit(needs: Needs, config: Config, warnings: list[str]) -> Stage:
    if config.idle_limit is None:
        return needs.stage
    setting, limit = config.idle_limit
    is_modelled = needs.timeout is not None and abs(needs.timeout - limit) < 1e-6
    if is_modelled and needs.service_time >= limit:
        warnings.append(
            f"Jobs take longer on average than the {setting} of {limit:g} s. So the answers are taken to be "
            "streamed, and the figures have no timeout. If they are not streamed, many jobs are cut off."
        )
        return replace(needs.stage, timeout=None)
    if "timeout" not in config.pool_fields and needs.timeout is None and needs.patience > limit:
        warnings.append(
            f"A node that is silent for {limit:g} s, the default {setting}, loses its job, and some jobs "
            f"take that long. The figures leave this out; set timeout to {limit:g}s unless answers are "
            "streamed."
        )
    return needs.stage


def _with_pauses(needs: Needs, config: Config, is_edited: bool, warnings: list[str]) -> Stage:
    stage = needs.stage
    # An upstream's only server is never left out.
    if (
        not (config.passive_checks and needs.has_outages and len(config.nodes) > 1)
        or stage.strategy == "fixed"
    ):
        return stage
    checks, outage = PassiveChecks(*config.passive_checks), min(needs.repair_times)
    is_long = checks.pause > _LONG_PAUSE * outage
    if not (is_long or (needs.delay and is_edited)):
        return stage
    if is_long:
        warnings.append(
            f"The fail_timeout of {checks.pause:,} s is long beside an mttr of {outage:.4g} s, so nginx "
            "leaves a node out well after it is repaired. The figures allow for that."
        )
    if not needs.delay:
        # An outage that is seen at once is one in which the node refuses jobs.
        stage, needs = replace(stage, nodes=tuple(map(_refusing, stage.nodes))), replace(needs, hangs=False)
    timeout = needs.timeout or (config.idle_limit[1] if config.idle_limit else needs.patience)
    return replace(
        stage,
        strategy="selective",
        routing_table=(),
        detection_delay=checks.delay(needs, timeout) * needs.second,
        timeout=timeout * needs.second if needs.hangs else stage.timeout,
        ejection=Ejection(checks.failures, checks.pause * needs.second, tick=needs.second),
    )


def _refusing(node: Node) -> Node:
    return replace(node, accepts_when_down=False)
