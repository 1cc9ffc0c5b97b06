"""A LiteLLM model group that does what the system says."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from app.balancers import comments, failover
from app.balancers.litellm.models import models_of, with_provider
from app.balancers.needs import Needs, PassiveChecks
from app.balancers.pools import Pool, refuse_sockets, remark
from app.balancers.target import UNWEIGHTED, Contents, Target, WeightRange
from solver.errors import Unsupported
from solver.system import Node, Stage

STRATEGIES = {"random": "simple-shuffle", "least_connections": "least-busy"}


def _failover(needs: Needs) -> Stage:
    stage = failover.passively_checked(needs) if len(needs.stage.nodes) > 1 else needs.stage
    return stage if stage.retry_posts else replace(stage, retries=0)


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
    yield (
        "router_settings apply to every model group in your file. To change this one alone, give it as "
        "config."
    )
    if not pool.retry_posts:
        yield "Every call is a POST, so with retry_posts false none is retried, and the figures retry none."
    elif pool.needs.retries:
        yield (
            "LiteLLM may spend num_retries on one deployment before enable_weighted_failover moves the call "
            "on. The figures move it on at once."
        )
    elif pool.needs.stand_in_retries:
        yield (
            f"LiteLLM is given {pool.needs.stand_in_retries} as num_retries, though the system has no "
            "retries."
        )
    if pool.retry_posts and pool.needs.has_queue_limits and pool.needs.stand_in_retries:
        yield "LiteLLM retries a call that a full deployment refuses, so the figures may overstate the loss."
    yield from remark(
        "LiteLLM takes rpm as a limit on the calls in flight too, which such long calls can reach. Give a "
        "queue_limit",
        [each for each in pool.backends if _outlasts_quota(each.node, pool.needs)],
    )
    yield from remark(
        "There is no address, so LiteLLM sends the calls to the provider's public service. If that is wrong, "
        "add an api_base",
        [each for each in pool.backends if not each.node.address],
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


def _check(pools: list[Pool]) -> None:
    refuse_sockets(pools, "LiteLLM")
    if len({pool.needs.stage.dispatch for pool in pools}) > 1:
        raise Unsupported(
            "LiteLLM has one routing_strategy for all groups. Give every stage one dispatch.",
            field="dispatch",
        )


def _router_settings(pools: list[Pool]) -> dict[str, Any]:
    stages = [pool.needs for pool in pools]
    checks = [PassiveChecks.meeting(needs) for needs in stages]
    retries = max(needs.retries or needs.stand_in_retries for needs in stages)
    retries *= all(pool.retry_posts for pool in pools)
    return {
        "routing_strategy": STRATEGIES[stages[0].stage.dispatch],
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
        "router_settings": _router_settings([pool for pool, _ in contents.pools]),
    }
    heading = comments.heading(contents.figures, contents.warnings)
    return "\n".join([*heading, yaml.safe_dump(document, sort_keys=False)])


LITELLM = Target(
    title="LiteLLM",
    rules={"random": WeightRange(1_000_000, has_standbys=True), "least_connections": UNWEIGHTED},
    variant="nginx",
    substitutes={},
    # A group's only deployment is never cooled down.
    refuses_when_all_down=lambda stage: len(stage.nodes) > 1,
    failover=_failover,
    check=_check,
    caveats=_caveats,
    write=_write,
    # Clients ask for a group by a model's name, such as llama3:8b or openai/*. os.environ/ marks a variable.
    name_pattern=r"(?!os\.environ/)[A-Za-z0-9_][A-Za-z0-9_.:/@*-]*",
    needs_addresses=False,
)
