"""A LiteLLM model group that does what the system says."""

import math
from collections.abc import Iterator
from typing import Any

from app.balancers import comments, failover
from app.balancers.litellm.models import models_of, with_provider
from app.balancers.needs import Needs, PassiveChecks
from app.balancers.pools import Pool, refuse_sockets, remark
from app.balancers.target import Contents, Target, WeightRange
from solver.system import Node, Stage


def _failover(needs: Needs) -> Stage:
    return failover.passively_checked(needs) if len(needs.stage.nodes) > 1 else needs.stage


def _outlasts_quota(node: Node, needs: Needs) -> bool:
    """Whether, at its quota, the calls in flight come within three standard deviations of its rpm."""
    if node.max_rate is None or node.queue_limit:
        return False
    in_flight = node.max_rate / node.service_rate
    return in_flight + 3 * math.sqrt(in_flight) > node.max_rate * needs.second * 60


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    models = models_of(pool.needs.stage.nodes)
    yield "Check each model, and add its api_key."
    yield from remark(
        "LiteLLM refuses a model with no provider, so one was guessed. Give model as PROVIDER/MODEL",
        [each for each, model in zip(pool.backends, models, strict=True) if with_provider(model) != model],
    )
    yield from failover.passive_check_caveats(pool.needs, "LiteLLM")
    if pool.needs.retries:
        yield (
            "LiteLLM may spend num_retries on one deployment before enable_weighted_failover moves the call "
            "on. The figures move it on at once."
        )
    if pool.needs.has_queue_limits and pool.needs.stand_in_retries:
        yield "LiteLLM retries a call that a full deployment refuses, so the figures may overstate the loss."
    yield from remark(
        "LiteLLM takes rpm as a limit on the calls in flight too, which such long calls can reach. Give a "
        "queue_limit",
        [each for each in pool.backends if _outlasts_quota(each.node, pool.needs)],
    )
    if 0 in weights:
        yield "LiteLLM also sends a standby any call that has failed elsewhere, which the figures leave out."


def _deployments(pool: Pool, weights: list[int], is_only_pool: bool) -> Iterator[dict[str, Any]]:
    needs = pool.needs
    for backend, model, weight in zip(pool.backends, models_of(needs.stage.nodes), weights, strict=True):
        quota = backend.node.max_rate
        parameters = {
            "model": with_provider(model),
            # A name such as llama3:8 only looks like an address.
            "api_base": backend.address.url if backend.node.address else None,
            "weight": weight or 1,
            "order": (1 if weight else 2) if 0 in weights else None,
            "rpm": quota and max(math.floor(round(quota * needs.second * 60, 6)), 1),
            "max_parallel_requests": needs.connection_limit(backend.node),
            "timeout": needs.timeout,
        }
        yield {
            "model_name": pool.name,
            "litellm_params": {name: value for name, value in parameters.items() if value is not None},
            "model_info": {"id": backend.label if is_only_pool else f"{pool.name}-{backend.label}"},
        }


def _router_settings(stages: list[Needs]) -> dict[str, Any]:
    checks = [PassiveChecks.meeting(needs) for needs in stages]
    retries = max(needs.retries or needs.stand_in_retries for needs in stages)
    return {
        "routing_strategy": "simple-shuffle",
        "num_retries": retries,
        # A retry draws afresh, so without this it would seldom leave a dead deployment of large weight.
        **({"enable_weighted_failover": True} if retries else {}),
        "allowed_fails": min(each.failures for each in checks) - 1,
        "cooldown_time": max(each.pause for each in checks),
    }


def _write(contents: Contents) -> str:
    import yaml

    is_only_pool = len(contents.pools) == 1
    document = {
        "model_list": [each for pool in contents.pools for each in _deployments(*pool, is_only_pool)],
        "router_settings": _router_settings([pool.needs for pool, _ in contents.pools]),
    }
    heading = comments.heading(contents.figures, contents.warnings)
    return "\n".join([*heading, yaml.safe_dump(document, sort_keys=False)])


LITELLM = Target(
    title="LiteLLM",
    rules={"random": WeightRange(1_000_000, has_standbys=True)},
    substitutes={},
    # A group's only deployment is never cooled down.
    refuses_when_all_down=lambda stage: len(stage.nodes) > 1,
    failover=_failover,
    check=lambda pools: refuse_sockets(pools, "LiteLLM"),
    caveats=_caveats,
    write=_write,
    # Clients ask for a group by a model's name, such as llama3:8b or openai/*. os.environ/ marks a variable.
    name_pattern=r"(?!os\.environ/)[A-Za-z0-9_][A-Za-z0-9_.:/@*-]*",
    needs_addresses=False,
)
