"""Columns of an incident log whose headers are unusual, found by what they hold."""

from collections.abc import Mapping, Sequence

from app.reading.date_columns import moment_columns
from app.reading.incidents.states import MAX_STATES, are_all_up, state_fit
from app.reading.tables import header_words

# These name the node only where nothing else does.
_WATCHED = {"check", "checkname", "target", "site", "website", "station", "probe", "sensor", "url"}
# Values of `state_fit`: cells of two kinds of state, and those with a plain "up" among them.
_TWO_STATES, _WITH_UP = 1.5, 2.5


def roles_by_content(
    header: Sequence[str], sample: Sequence[list[str]], roles: Mapping[str, Sequence[int]]
) -> dict[str, int]:
    """The position for each role that no header has filled, where the cells leave no doubt.

    Args:
        header: The log's.
        sample: Each column's first cells.
        roles: The positions that headers and options have given each role.
    """
    used = {at for role, positions in roles.items() if role != "check" for at in positions}
    free = [at for at in range(len(header)) if at not in used]
    found: dict[str, int] = {}
    if not roles["start"] and not roles["time"]:
        dated = moment_columns({at: sample[at] for at in free})
        if len(dated) == 1 or not roles["end"]:
            found.update(zip(("time",) if len(dated) == 1 else ("start", "end"), dated, strict=False))
    if not roles["state"]:
        has_lengths = bool(roles["end"] or roles["duration"] or "end" in found)
        fits = {at: state_fit(header[at], sample[at]) for at in free if len(set(sample[at])) <= MAX_STATES}
        least = _WITH_UP if has_lengths else _TWO_STATES
        states = [at for at in fits if fits[at] > least or (not has_lengths and are_all_up(sample[at]))]
        if states:
            found["state"] = max(states, key=fits.__getitem__)
    if not roles["node"]:
        for at in (at for at in free if at not in found.values() and all(sample[at])):
            name = "".join(header_words(header[at]))
            if name in _WATCHED and (name.startswith("check") or 2 * len(set(sample[at])) <= len(sample[at])):
                found.setdefault("node", at)
    return found
