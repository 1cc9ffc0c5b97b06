"""What a balancer's configuration adds to a system file."""

from collections import Counter
from collections.abc import Sequence

from app.reading.merging.draft import Draft, Entry, name_of, words_of
from app.reading.merging.matching import Matches, Words, match_nodes
from app.reading.text import listed
from solver.errors import Invalid

SOURCE = "the configuration"


def match_servers(
    ours: Sequence[Words], kinds: Sequence[str | None] | None, theirs: Sequence[Words]
) -> Matches:
    """With `kinds`, each server is a Kubernetes Service, and all the nodes of one kind are its pods."""
    if kinds is None:
        return match_nodes(ours, theirs)
    services: dict[str, list[int]] = {}
    for at, (words, kind) in enumerate(zip(ours, kinds, strict=True)):
        services.setdefault(kind or words[0], []).append(at)
    named = [[name, *ours[pods[0]][1:]] for name, pods in services.items()]
    found, members = match_nodes(named, theirs), list(services.values())
    return Matches({pod: other for at, other in found.pairs.items() for pod in members[at]}, found.guesses)


def add_config(draft: Draft, config: Entry) -> dict[str, Entry]:
    """Adds the pool's fields, and the nodes if the file has none. Takes out the nodes that are drained.

    Returns:
        The configuration's entry for each node that it has, by the node's name. Its weights and servers are
        added later, since they depend on what the log shows.
    """
    entries = config["nodes"]
    for field, value in config.items():
        is_pools = field not in ("nodes", "drained", "are_services")
        if is_pools and not (field == "strategy" and draft.pool.get("routing_table")):
            draft.fill(draft.pool, field, value, "configuration", SOURCE)
    if not draft.has_own_nodes:
        draft.pool["nodes"] = [{"name": entry["name"]} for entry in entries]
        draft.sources[SOURCE]["nodes"] = None
    elif drained := config.get("drained"):
        pairs = _matches(draft, config, [*entries, *drained]).pairs
        _take_out(draft, {at for at, other in pairs.items() if other >= len(entries)})
    matches = _matches(draft, config, entries)
    if matches.guesses:
        draft.warnings.append(
            f"Matched by port alone, from the configuration: {'; '.join(matches.guesses[:8])}."
        )
    paired = set(matches.pairs.values())
    if spare := [entry["name"] for at, entry in enumerate(entries) if at not in paired]:
        draft.warnings.append(
            f"In the configuration but not in the system, so left out: {listed('node', spare)}. Nodes are "
            "matched by name or address."
        )
    pods = Counter[int]()
    for at, other in matches.pairs.items():
        count = draft.nodes[at].get("count")
        pods[other] += count if isinstance(count, int) and count > 0 else 1
    for at, other in matches.pairs.items():
        for field, value in entries[other].items():
            if field not in ("name", "weight", "servers") and not (field == "address" and pods[other] > 1):
                draft.fill(draft.nodes[at], field, value, "configuration", SOURCE)
    return {
        name_of(draft.nodes[at]): entries[other] | {"weight": _share(entries[other]["weight"], pods[other])}
        for at, other in matches.pairs.items()
    }


def _share(weight: float, pods: int) -> float:
    return weight / pods if pods > 1 else weight


def _matches(draft: Draft, config: Entry, entries: list[Entry]) -> Matches:
    kinds = [node.get("kind") for node in draft.nodes] if config.get("are_services") else None
    if kinds and not all(isinstance(kind, str | None) for kind in kinds):
        kinds = None
    ours = [words_of(node) or [""] for node in draft.nodes]
    return match_servers(ours, kinds, [words_of(entry) for entry in entries])


def _take_out(draft: Draft, positions: set[int]) -> None:
    """From the pool, and from the shared failures that name them."""
    names = [name_of(draft.nodes[at]) for at in sorted(positions)]
    if len(names) == len(draft.nodes):
        raise Invalid("Every node of the system is switched off or drained in the configuration.")
    if not names:
        return
    draft.pool["nodes"] = [node for at, node in enumerate(draft.nodes) if at not in positions]
    stage = draft.pool.get("name")
    places = [each for name in names for each in (name, f"{stage}.{name}", [stage, name])]
    if isinstance(failures := draft.document.get("shared_failures"), list):
        for failure in failures:
            if isinstance(failure, dict) and isinstance(failure.get("nodes"), list):
                failure["nodes"] = [place for place in failure["nodes"] if place not in places]
        kept = [each for each in failures if not isinstance(each, dict) or each.get("nodes") != []]
        draft.document["shared_failures"] = kept
    if named := [name for name in names if repr(name) in repr(draft.pool.get("routing_table"))]:
        raise Invalid(
            f"The routing_table names {listed('node', named)}, which the configuration has switched off.",
            field="routing_table",
        )


def add_weights(draft: Draft, entries: dict[str, Entry]) -> None:
    """Only if the configuration has every node, since weights from two sources have no common scale."""
    if any(node.get("weight") is not None for node in draft.nodes):
        return
    if missing := [name_of(node) for node in draft.nodes if name_of(node) not in entries]:
        draft.warnings.append(
            f"The configuration's weights were not used, as it lacks {listed('node', missing)}."
        )
        return
    for node in draft.nodes:
        draft.fill(node, "weight", entries[name_of(node)]["weight"], "configuration", SOURCE)


def add_servers(draft: Draft, entries: dict[str, Entry]) -> None:
    for node in draft.nodes:
        if servers := entries.get(name_of(node), {}).get("servers"):
            draft.fill(node, "servers", servers, "configuration", SOURCE)
