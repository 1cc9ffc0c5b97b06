"""Which node of one file is which of another. No name is ever looked up in DNS."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from app.reading.text import quoted

# A node's name, its address, and whatever else it is called.
Words = Sequence[str]

_ADDRESS = re.compile(r"(?:(\w+)://)?(\[[^\]]+\]|[^:/]+)(?::(\d+))?(?:/.*)?")
_USUAL_PORTS = {"http": "80", "https": "443"}
_IP = re.compile(r"[\d.]+|\[.*")


@dataclass
class Matches:
    pairs: dict[int, int] = field(default_factory=dict)
    """Our node's position, and theirs."""
    guesses: list[str] = field(default_factory=list)
    """Each pair that rests on its port alone."""


def match_nodes(ours: Sequence[Words], theirs: Sequence[Words]) -> Matches:
    """Pairs nodes that alone share a word; else a host and port; else a host; else, as a guess, a port."""
    matches = Matches()
    for key in (str, _folded, _host_and_port, _host, _port):
        taken = set(matches.pairs.values())
        mine = _index(ours, key, set(matches.pairs))
        # Two nodes on one port make that port say nothing, even once one of them is paired.
        others = _index(theirs, key, set() if key is _port else taken)
        found = {
            (min(mine[word]), min(others[word]))
            for word in mine.keys() & others.keys()
            if len(mine[word]) == len(others[word]) == 1
        }
        left, right = Counter(at for at, _ in found), Counter(at for _, at in found)
        for at, other in sorted(found):
            if left[at] > 1 or right[other] > 1 or other in taken or _clash(key, ours[at], theirs[other]):
                continue
            matches.pairs[at] = other
            if key is _port:
                matches.guesses.append(f"{quoted(theirs[other][0])} as {quoted(ours[at][0])}")
    return matches


def _index(
    nodes: Sequence[Words], key: Callable[[str], str | None], skipped: set[int]
) -> dict[str, set[int]]:
    index = defaultdict(set)
    for at, words in enumerate(nodes):
        for word in filter(None, map(key, words)) if at not in skipped else ():
            index[word].add(at)
    return index


def _clash(key: Callable[[str], str | None], one: Words, other: Words) -> bool:
    """Two ports of one host are two nodes, and so are two IP addresses with one port."""
    if key is _host:
        return all(any(map(_port, words)) for words in (one, other))
    return (
        key is _port
        and len({any(_IP.fullmatch(_host(word) or "") for word in words) for words in (one, other)}) == 1
    )


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold().strip()


def _host(word: str) -> str | None:
    match = _ADDRESS.fullmatch(_folded(word))
    return match[2] if match else None


def _port(word: str) -> str | None:
    match = _ADDRESS.fullmatch(_folded(word))
    return match[3] or _USUAL_PORTS.get(match[1]) if match else None


def _host_and_port(word: str) -> str | None:
    return f"{_host(word)}:{port}" if (port := _port(word)) else None
