"""What the server and a worker say to each other.

A frame is two lengths, a pickled message, and a payload of raw bytes that the server never has to parse.
"""

import pickle
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from app.options.base import Options
from solver.errors import ApportionError

LENGTHS = struct.Struct("!QQ")


def frame_head(message: object, payload_length: int) -> bytes:
    pickled = pickle.dumps(message)
    return LENGTHS.pack(len(pickled), payload_length) + pickled


@dataclass(frozen=True)
class Launch:
    """To a worker, as JSON on its command line."""

    server_id: int
    uploads: str
    """The folder of the server's spooled logs."""
    dask_scheduler: str | None
    precompile: bool


@dataclass(frozen=True)
class Question:
    """To a worker, with the main file as payload unless it is on disk."""

    operation: str
    options: Options
    json_only: bool = False
    """Wrap an answer that is text, so that it can end a stream of JSON lines."""
    side_options: Mapping[str, Options] = field(default_factory=dict)
    side_files: Mapping[str, bytes | bytearray | Path] = field(default_factory=dict, repr=False)
    log: Path | None = None
    """The main file, if it is on disk."""
    has_secrets: bool = False


@dataclass(frozen=True)
class Piece:
    """One call of a map, pickled. Pieces of the same map share one `function` object, sent once."""

    function: bytes
    item: bytes

    def run(self) -> bytes:
        return pickle.dumps(pickle.loads(self.function)(pickle.loads(self.item)))


@dataclass(frozen=True)
class Ready:
    """From a worker: it is warm, or it has taken the question just sent."""


@dataclass(frozen=True)
class Done:
    """From a worker, with the answer as payload unless it was refused."""

    media_type: str = "application/json"
    refusal: ApportionError | None = None
    traceback: str | None = None


@dataclass(frozen=True)
class Offer:
    """From a worker: idle workers may run these for it."""

    pieces: list[Piece]


@dataclass(frozen=True)
class Want:
    """From a worker: it needs this piece's result next. The reply is `Done` with the result, or `Yours`."""

    index: int


@dataclass(frozen=True)
class Yours:
    """To a worker: nobody else is running this piece of its offer."""

    index: int
