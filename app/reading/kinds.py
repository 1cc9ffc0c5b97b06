"""The nodes that one entry stands for: one, a `count`, or a list of `names`."""

from dataclasses import dataclass
from typing import Any

from app.reading.places import Path
from app.reading.rates import Rates
from app.reading.schema import MAX_TEXT, NodeDocument
from solver.errors import TooLarge

_LISTS = {"names": None, "addresses": "address", "weights": "weight"}


@dataclass(frozen=True)
class Members:
    """An entry whose count is 0 has one member, which is the pattern for `cheapest`."""

    names: list[str]
    addresses: list[str | None]
    weights: list[float | None]
    fields: dict[str, Any]
    """The `kind` that they share, with its range of counts."""


def count_of(given: NodeDocument) -> int:
    return len(given.names or given.addresses or [None]) if given.count is None else given.count


def members_of(path: Path, given: NodeDocument, name: str, rates: Rates) -> Members:
    _check_lists(path, given, rates)
    numbers = [str(number + 1) for number in range(count_of(given) or 1)]
    names = given.names or ([f"{name}-{number}" for number in numbers] if len(numbers) > 1 else [name])
    addresses: list[str | None] = [given.address or None] * len(numbers)
    if given.addresses:
        addresses = [address or None for address in given.addresses]
    elif given.address and (given.count or given.names):
        addresses = [given.address.replace("{n}", number) for number in numbers]
    if max(len(names[-1]), len(addresses[-1] or "")) > MAX_TEXT:
        raise rates.source.refusal((*path, "count"), "makes the name or the address too long.", TooLarge)
    weights: list[float | None] = [None] * len(numbers)
    if given.weights:
        weights = [
            rates.amount((*path, "weights", at), each, "share") for at, each in enumerate(given.weights)
        ]
    elif given.weight is not None:
        weights = [rates.amount((*path, "weight"), given.weight, "share")] * len(numbers)
    kind = given.kind or (None if names == [name] else name)
    return Members(names, addresses, weights, {"kind": kind} | _range(path, given, rates))


def _check_lists(path: Path, given: NodeDocument, rates: Rates) -> None:
    count = count_of(given)
    for field, single in _LISTS.items():
        if (values := getattr(given, field)) is None:
            continue
        if len(values) != count:
            raise rates.source.refusal((*path, field), f"has {len(values)} entries for {count} nodes.")
        if single and getattr(given, single) is not None:
            raise rates.source.refusal((*path, field), f"cannot stand beside {single}. Give only one.")
    if "" in (given.names or ()):
        raise rates.source.refusal((*path, "names"), "has an empty name.")


def _range(path: Path, given: NodeDocument, rates: Rates) -> dict[str, int]:
    count = count_of(given)
    if count == 0 and given.max_count is None:
        raise rates.source.refusal((*path, "count"), "must be at least 1, unless there is a max_count.")
    if given.min_count is None and given.max_count is None:
        return {}
    least, most = (count if end is None else end for end in (given.min_count, given.max_count))
    if least > most:
        field = "max_count" if given.min_count is None else "min_count"
        default = "" if None not in (given.min_count, given.max_count) else " The end left out is the count."
        raise rates.source.refusal((*path, field), f"leaves an empty range, from {least} to {most}.{default}")
    return {"min_count": least, "max_count": most}
