"""The weights of one pool in a configuration's text, read and changed with nothing solved."""

from collections.abc import Mapping
from dataclasses import dataclass

from app.balancers import editing
from app.balancers.answer import Format
from app.balancers.config import State
from app.balancers.formats import target_for
from app.balancers.reading import ConfigFile
from app.balancers.source import NoSafeEdit, Source
from app.reading.text import quoted
from solver.errors import Invalid, Unsupported
from solver.system import Dispatch


@dataclass(frozen=True)
class Server:
    name: str
    address: str | None
    weight: float
    """As written, or the default."""
    state: State


@dataclass(frozen=True)
class PoolState:
    format: Format
    name: str
    dispatch: Dispatch
    is_sticky: bool
    highest_weight: int
    uses_weights: bool
    """False if the file's rule ignores them."""
    servers: list[Server]


def read_pool(text: str, name: str | None = None) -> PoolState:
    """The pool's servers in the file's order, drained ones included. Raises as `read_config` does."""
    return _state(ConfigFile.within(Source(text), name))


def with_weights(text: str, weights: Mapping[str, int], name: str | None = None) -> str:
    """The text with these servers' weights changed, and every other character as it was.

    Raises:
        Invalid: A server is unknown or drained, or a weight is out of range.
        Unsupported: No edit is safe; the message says why.
    """
    file = ConfigFile.within(Source(text), name)
    pool = _state(file)
    positions = {server.name: at for at, server in enumerate(pool.servers) if server.state != "drained"}
    for server, weight in weights.items():
        if server not in positions:
            raise Invalid(f"The pool has no server {quoted(server)} in service.")
        if not (isinstance(weight, int) and 1 <= weight <= pool.highest_weight):
            raise Invalid(f"A weight must be a whole number from 1 to {pool.highest_weight:,}.")
    try:
        if reason := file.is_derived or (None if pool.uses_weights else "its rule ignores weights"):
            raise NoSafeEdit(reason)
        edited = editing.with_weights(file, {positions[server]: weight for server, weight in weights.items()})
    except NoSafeEdit as refusal:
        raise Unsupported(f"The file was not edited, because {refusal.detail}.") from None
    return edited.source.original


def _state(file: ConfigFile) -> PoolState:
    config = file.config
    rules = target_for(config).rules
    return PoolState(
        format=config.format,
        name=config.name,
        dispatch=config.dispatch,
        is_sticky=config.sticky is not None,
        highest_weight=rules.get(config.dispatch, next(iter(rules.values()))).highest,
        uses_weights=config.uses_weights,
        servers=[Server(each.name, each.address, each.written_weight, each.state) for each in config.servers],
    )
