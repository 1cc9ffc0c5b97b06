"""What a balancer's configuration adds to a system file."""

from app.reading.merging.draft import Draft, Entry, name_of, words_of
from app.reading.merging.matching import match_nodes
from app.reading.text import listed

SOURCE = "the configuration"


def add_config(draft: Draft, config: Entry) -> dict[str, Entry]:
    """Adds the pool's fields, and the nodes if the file has none.

    Returns:
        The configuration's entry for each node that it has, by the node's name. Its weights and servers are
        added later, since they depend on what the log shows.
    """
    entries = config["nodes"]
    for field, value in config.items():
        if field != "nodes" and not (field == "strategy" and draft.pool.get("routing_table")):
            draft.fill(draft.pool, field, value, "configuration", SOURCE)
    if not draft.has_own_nodes:
        draft.pool["nodes"] = [{"name": entry["name"]} for entry in entries]
        draft.sources[SOURCE]["nodes"] = None
    matches = match_nodes([words_of(node) for node in draft.nodes], [words_of(entry) for entry in entries])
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
    for at, other in matches.pairs.items():
        for field, value in entries[other].items():
            if field not in ("name", "weight", "servers"):
                draft.fill(draft.nodes[at], field, value, "configuration", SOURCE)
    return {name_of(draft.nodes[at]): entries[other] for at, other in matches.pairs.items()}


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
