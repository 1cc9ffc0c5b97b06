"""A request log as arrays: all that the parsers hand to the statistics."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Flags, Floats

Moment = Literal["start", "end"]
# Half the memory of `Floats`, and still finer than any log's durations.
Durations = NDArray[np.float32]
Codes = NDArray[np.int32]

NO_NODE = -1


@dataclass(frozen=True)
class EarlierTries:
    """The tries that failed and were followed by another."""

    request: NDArray[np.int64]
    node: Codes
    offset: Floats
    """From the request's start to the try's."""
    time: Floats


@dataclass(frozen=True)
class RequestLog:
    """The requests of one pool, in the file's order. Times are seconds, and NaN where the log has none."""

    format: str
    stamp: Floats
    stamped_at: Moment | None
    """Null if the log does not say."""
    response: Durations
    """From the start of the first try to the end of the last."""
    node_time: Durations
    """Of the last try."""
    node: Codes
    """Of the last try, as a position in `names`."""
    names: list[str]
    """Empty if the log has no node column."""
    failed: Flags
    retried: Flags
    earlier: EarlierTries
    service: Durations | None = None
    """Service times, where a column holds them apart from the waiting."""
    work: Durations | None = None
    includes_waiting: bool = True
    skipped_lines: int = 0
    tokens: tuple[float, float] | None = None
    """The mean input and output tokens of a request that succeeded, if the log has them."""
    sample: float = 1.0
    """The share of all requests that the log holds."""
    reported: Flags | None = None
    """The requests that the option `path` picks for the check; None for all. Every request is load."""
    warnings: list[str] = field(default_factory=list)

    def only(self, kept: Flags) -> Self:
        """These requests alone."""
        if kept.all():
            return self
        tries, its = self.earlier, kept[self.earlier.request]
        position = np.searchsorted(np.flatnonzero(kept), tries.request[its])
        response = self.response[kept]
        return replace(
            self,
            stamp=self.stamp[kept],
            response=response,
            node_time=response if self.node_time is self.response else self.node_time[kept],
            node=self.node[kept],
            failed=self.failed[kept],
            retried=self.retried[kept],
            earlier=EarlierTries(position, tries.node[its], tries.offset[its], tries.time[its]),
            service=None if self.service is None else self.service[kept],
            work=None if self.work is None else self.work[kept],
            reported=None if self.reported is None else self.reported[kept],
        )
