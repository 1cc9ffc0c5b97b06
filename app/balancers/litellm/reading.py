"""A LiteLLM model group as a pool. Defaults are those of the Router in 1.113."""

import re
from collections import Counter, defaultdict
from typing import Any

from app.balancers import config
from app.balancers.addresses import parse_address
from app.balancers.config import Config, ConfigNode
from app.balancers.documents import load, mapping, mappings, word
from app.reading.text import listed
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"\bmodel_list[\"']?\s*:")

Section = dict[str, Any]

_VARIABLE = "os.environ/"
_DEFAULT_RETRIES = 2


def read(text: str, name: str | None) -> Config:
    document = mapping(load(text))
    # The Helm chart keeps the file under this key.
    document = mapping(document.get("proxy_config")) or document
    groups: dict[str, list[Section]] = defaultdict(list)
    for entry in mappings(document.get("model_list")):
        if group := word(entry.get("model_name")):
            # A deployment's settings may stand in any of three places.
            info = mapping(entry.get("model_info"))
            groups[group].append(info | entry | mapping(entry.get("litellm_params")) | {"id": info.get("id")})
    name = config.chosen_pool(groups, name, "model group")
    router = mapping(document.get("litellm_settings")) | mapping(document.get("router_settings"))
    deployments, warnings = groups[name], list[str]()
    strategy = router.get("routing_strategy") or "simple-shuffle"
    weights = _weights(deployments, warnings) if strategy == "simple-shuffle" else [1.0] * len(deployments)
    if strategy not in ("simple-shuffle", "least-busy"):
        warnings.append("The routing_strategy is not in the model, and was read as random at equal weights.")
    nodes = config.in_service(_nodes(deployments, weights, warnings), [], warnings)
    pool_fields = {
        "dispatch": "least_connections" if strategy == "least-busy" else "random",
        **_failover(router, deployments, warnings),
    }
    return Config(format="litellm", name=name, nodes=nodes, pool_fields=pool_fields, warnings=warnings)


def _figure(section: Section, key: str, warnings: list[str]) -> float | None:
    value = section.get(key)
    if isinstance(value, str) and value.startswith(_VARIABLE):
        if (warning := f"{key} comes from the environment, and was left out.") not in warnings:
            warnings.append(warning)
        return None
    return None if value is None else config.number(value, key)


def _weights(deployments: list[Section], warnings: list[str]) -> list[float]:
    for key in ("weight", "rpm", "tpm"):
        given = [_figure(each, key, warnings) for each in deployments]
        if any(given):
            if None in given:
                warnings.append(f"LiteLLM shares jobs by {key}, so deployments that have none are standbys.")
            return [weight or 0 for weight in given]
    return [1] * len(deployments)


def _nodes(deployments: list[Section], weights: list[float], warnings: list[str]) -> list[ConfigNode]:
    orders = [_figure(each, "order", warnings) for each in deployments]
    levels = sorted({order for order in orders if order is not None})
    if len(levels) > 2:
        warnings.append("The model has one level of standbys, so every order but the first shares it.")
    if any(each.get("tpm") for each in deployments):
        warnings.append("tpm counts tokens, so it gives no max_rate. Divide it by a job's tokens to get one.")
    addresses = [_address(each) for each in deployments]
    models = [_model(each) for each in deployments]
    uses = Counter(addresses)
    nodes: list[ConfigNode] = []
    unread = []
    for each, weight, order, address, model in zip(
        deployments, weights, orders, addresses, models, strict=True
    ):
        own_address = address if uses[address] == 1 else None
        name = _literal(each.get("id")) or own_address or model or address or f"deployment{len(nodes) + 1}"
        per_minute = _figure(each, "rpm", warnings)
        nodes.append(
            ConfigNode(
                name=name,
                address=address,
                weight=0 if levels and order != levels[0] else weight,
                model=model,
                max_rate=per_minute / 60 if per_minute else None,
                queue_limit=int(_figure(each, "max_parallel_requests", warnings) or 0) or None,
            )
        )
        unread += [name] if each.get("api_base") and not address else []
    if unread:
        warnings.append(
            f"api_base is a variable or may hold a key, so it was left out: {listed('node', unread)}."
        )
    return nodes


def _literal(value: object) -> str | None:
    text = word(value)
    return None if text is None or text.startswith(_VARIABLE) else text


def _model(deployment: Section) -> str | None:
    model, provider = (_literal(deployment.get(key)) for key in ("model", "custom_llm_provider"))
    return f"{provider}/{model}" if model and provider and not model.startswith(f"{provider}/") else model


def _address(deployment: Section) -> str | None:
    address = config.public_address(_literal(deployment.get("api_base")) or "")
    found = parse_address(address or "")
    return address if found and config.public_path(found.path or "/") else None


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
    if router.get("fallbacks"):
        warnings.append("Fallbacks to other model groups are left out.")
    return fields
