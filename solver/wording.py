"""Phrases shared by errors and warnings."""

from collections.abc import Sequence


def name_some(noun: str, names: Sequence[str], most: int = 8) -> str:
    """As in "node 'a'", "nodes 'a' and 'b'" or "nodes 'a', 'b' and 40 more"."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return f"{noun}s {', '.join(shown[:-1])} and {shown[-1]}"
