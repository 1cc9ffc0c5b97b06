"""A LiteLLM model group as a pool. Defaults are those of the Router in 1.113."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

from app.balancers import config
from app.balancers.config import Config, ConfigNode, State, Tokens
from app.balancers.documents import is_templated, word
from app.balancers.litellm.groups import Group
from app.reading.text import listed
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"\bmodel_list[\"']?\s*:")

Section = dict[str, Any]

_VARIABLE = "os.environ/"
_DEFAULT_RETRIES = 2
_PRICES = ("input_cost_per_token", "output_cost_per_token")
_REVIVES = "ignores weights, and so would send calls to the deployments that have none"
_USAGE = "sends a call to the deployment that has used the fewest tokens this minute, and has quota left"
_UNMODELLED = {
    "usage-based-routing": _USAGE,
    "usage-based-routing-v2": _USAGE,
    "latency-based-routing": (
        "sends a call to the deployment that has lately been quickest, however busy it is"
    ),
    "cost-based-routing": "sends every call to the cheapest deployment that has quota left",
}


def read(text: str, name: str | None, tokens: Tokens | None = None) -> Config:
    group, warnings = Group.find(text, name), list[str]()
    deployments, strategy = group.deployments, group.strategy
    servers = config.named_servers(_servers(deployments, strategy == "simple-shuffle", warnings), warnings)
    servers = [_by_the_job(*pair, tokens, warnings) for pair in zip(servers, deployments, strict=True)]
    by_token = [key for key in ("tpm", *_PRICES) if any(each.get(key) for each in deployments)]
    if by_token and not tokens:
        warnings.append(
            f"Left out, as the tokens of a job are not known: {', '.join(by_token)}. Give the option tokens, "
            "as in 1500,300 for input and output, to turn them into max_rate and cost_per_job."
        )
    unpriced = [each.name for each in servers if each.cost_per_job is None and each.state != "drained"]
    if unpriced and any(each.cost_per_job for each in servers):
        warnings.append(
            f"The file gives no token prices for {listed('node', unpriced)}, and LiteLLM's own list is not "
            "read. A node is free unless your system gives it a cost or cost_per_job."
        )
    is_modelled = strategy in ("simple-shuffle", "least-busy")
    if not is_modelled:
        known = f"{strategy} {_UNMODELLED[strategy]}. It" if strategy in _UNMODELLED else "in the file"
        warnings.append(
            f"The routing_strategy {known} is not in the model, and was read as random at equal weights. So "
            "figures for the current set-up are only a rough guide."
        )
    shared = "would change the routing_strategy of the file's other model groups too"
    obstacle = config.TEMPLATE if is_templated([each.get("weight") for each in deployments]) else None
    if not (is_modelled or group.has_own_strategy):
        obstacle = (
            "its routing_strategy ignores weights, and the other model groups share it. Give this group "
            "simple-shuffle in routing_groups"
        )
    has_unweighted_standbys = any(
        server.state == "backup" and "order" not in each
        for server, each in zip(servers, deployments, strict=True)
    )
    pool_fields = {
        "dispatch": "least_connections" if strategy == "least-busy" else "random",
        **_failover(group.router, deployments, warnings),
    }
    return Config(
        format="litellm",
        name=group.name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields=pool_fields,
        warnings=warnings,
        uses_weights=strategy == "simple-shuffle",
        is_rule_modelled=is_modelled,
        kept_rule=None if group.has_own_strategy else shared,
        barred_rules={"least_connections": _REVIVES} if has_unweighted_standbys else {},
        obstacle=obstacle,
        needs_tokens=bool(by_token and not tokens),
    )


def _figure(section: Section, key: str, warnings: list[str]) -> float | None:
    value = section.get(key)
    if isinstance(value, str) and value.startswith(_VARIABLE):
        if (warning := f"{key} comes from the environment, and was left out.") not in warnings:
            warnings.append(warning)
        return None
    return None if value is None or config.is_variable(value) else config.number(value, key)


def _weighted_by(deployments: list[Section], warnings: list[str]) -> str | None:
    """The setting by which simple-shuffle shares the jobs."""
    for key in ("weight", "rpm", "tpm"):
        given = [_figure(each, key, warnings) for each in deployments]
        if any(given):
            if None in given:
                warnings.append(f"LiteLLM shares jobs by {key}, so deployments that have none are standbys.")
            return key
    return None


def _servers(deployments: list[Section], is_weighted: bool, warnings: list[str]) -> list[ConfigNode]:
    orders = [_figure(each, "order", warnings) for each in deployments]
    levels = sorted({order for order in orders if order is not None})
    if len(levels) > 2:
        warnings.append("The model has one level of standbys, so every order but the first shares it.")
    are_first = [not levels or order == levels[0] for order in orders]
    first = [each for each, is_first in zip(deployments, are_first, strict=True) if is_first]
    key = _weighted_by(first, warnings) if is_weighted else None
    addresses = [config.public_url(_literal(each.get("api_base")) or "") for each in deployments]
    uses = Counter(addresses)
    servers: list[ConfigNode] = []
    unread = []
    for each, is_first, address in zip(deployments, are_first, addresses, strict=True):
        weight = (_figure(each, key, warnings) or 0) if key else 1
        own_address, model = address if uses[address] == 1 else None, _model(each)
        name = _literal(each.get("id")) or own_address or model or address or f"deployment{len(servers) + 1}"
        # One that only lacks a quota was not meant for a standby, and may be given a weight.
        is_standby = not is_first or (key == "weight" and not weight)
        state: State = "drained" if each.get("blocked") is True else "backup" if is_standby else "active"
        servers.append(
            ConfigNode(
                name=name,
                address=address,
                weight=weight,
                written_weight=weight,
                model=model,
                queue_limit=int(_figure(each, "max_parallel_requests", warnings) or 0) or None,
                state=state,
            )
        )
        unread += [name] if each.get("api_base") and not address else []
    if unread:
        warnings.append(
            f"api_base is a variable or may hold a key, so it was not read: {listed('node', unread)}."
        )
    return servers


def _by_the_job(server: ConfigNode, given: Section, tokens: Tokens | None, warnings: list[str]) -> ConfigNode:
    """The tighter of its quotas, and its prices. tpm counts input and output tokens together."""
    quotas, cost = [_figure(given, "rpm", warnings)], None
    if tokens:
        quotas.append((_figure(given, "tpm", warnings) or 0) / sum(tokens))
        prices = [_figure(given, key, warnings) for key in _PRICES]
        if prices != [None, None]:
            cost = sum(count * (price or 0) for count, price in zip(tokens, prices, strict=True))
    return replace(server, max_rate=min(filter(None, quotas), default=0) / 60 or None, cost_per_job=cost)


def _literal(value: object) -> str | None:
    text = word(value)
    return None if text is None or text.startswith(_VARIABLE) else text


def _model(deployment: Section) -> str | None:
    model, provider = (_literal(deployment.get(key)) for key in ("model", "custom_llm_provider"))
    return f"{provider}/{model}" if model and provider and not model.startswith(f"{provider}/") else model


def _failover(router: Section, deployments: list[Section], warnings: list[str]) -> dict[str, Any]:
    retries = _figure(router, "num_retries", warnings)
    fields: dict[str, Any] = {
        "retries": min(_DEFAULT_RETRIES if retries is None else int(retries), MAX_RETRIES)
    }
    usual = _figure(router, "timeout", warnings) or _figure(router, "request_timeout", warnings)
    timeouts = {_figure(each, "timeout", warnings) or usual or 0 for each in deployments}
    if len(timeouts) > 1:
        warnings.append("The deployments differ in timeout. The pool has the longest.")
    if all(timeouts):
        fields["timeout"] = max(timeouts)
    if router.get("disable_cooldowns") is True:
        fields["strategy"] = "fixed"
        warnings.append(config.NO_CHECKS)
    else:
        warnings.append(config.PASSIVE_CHECKS.format(title="LiteLLM"))
    if any("num_retries" in each for each in deployments) or router.get("model_group_retry_policy"):
        warnings.append("The retries that a deployment or a model group sets for itself are left out.")
    if router.get("optional_pre_call_checks") or router.get("enable_tag_filtering"):
        warnings.append(
            "The model leaves out optional_pre_call_checks and tags, which can rule deployments out."
        )
    if router.get("fallbacks"):
        warnings.append("Fallbacks to other model groups are left out.")
    return fields
