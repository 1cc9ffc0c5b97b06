"""Names for the kinds into which a fit has pooled nodes."""

import re
from itertools import takewhile

from app.reading.merging.draft import Draft, Entry, name_of


def name_kinds(draft: Draft, kinds: list[list[Entry]]) -> None:
    """A kind is named after the start that its nodes' names alone share, as in `web-*`; or else numbered."""
    names = [name_of(node) for node in draft.nodes]
    position = {name: at for at, name in enumerate(names)}
    several = sorted((kind for kind in kinds if len(kind) > 1), key=lambda kind: position[name_of(kind[0])])
    for number, kind in enumerate(several, 1):
        start = _common_start([name_of(node) for node in kind])
        is_own = start and sum(name.startswith(start) for name in names) == len(kind)
        name = f"{start}*" if is_own else f"kind{number}"
        while name in position:
            name += "*"
        for node in kind:
            node["kind"] = name
    if several:
        draft.warnings.append(
            f"{sum(map(len, several)):,} nodes were pooled into {len(several):,} "
            f"kind{'s' * (len(several) > 1)}, within which the measurements cannot tell them apart."
        )


def _common_start(names: list[str]) -> str:
    shared = "".join(
        pair[0]
        for pair in takewhile(lambda pair: pair[0] == pair[1], zip(min(names), max(names), strict=False))
    )
    # The last word may be shared by chance, as the 1 of web1 and web12 is.
    return re.sub(r"(?<=[-._/])[^-._/]*\Z|\d+\Z", "", shared)
