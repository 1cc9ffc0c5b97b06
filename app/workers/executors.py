"""The ways that a worker spreads a sweep or a simulation. Each executor is a `solver.progress.Mapper`."""

import pickle
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from app.problems import Busy
from app.workers.channel import Channel
from app.workers.messages import Offer, Piece, Want, Yours

# Long enough for a Dask worker that has died to be started again.
PATIENCE_SECONDS = 10
CHECK_INTERVAL_SECONDS = 1


class Executor(ABC):
    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        pickled = pickle.dumps(function)
        return map(pickle.loads, self.results([Piece(pickled, pickle.dumps(item)) for item in items]))

    @abstractmethod
    def results(self, pieces: list[Piece]) -> Iterator[bytes]:
        """Each piece's result, in order."""


class PoolExecutor(Executor):
    """Runs pieces here, while the server lends the others to any workers that are idle."""

    def __init__(self, server: Channel) -> None:
        self._server = server

    def results(self, pieces: list[Piece]) -> Iterator[bytes]:
        self._server.send(Offer(pieces))
        finished: dict[int, bytes] = {}
        for index in range(len(pieces)):
            while index not in finished:
                self._server.send(Want(index))
                reply, result = self._server.receive()
                if isinstance(reply, Yours):
                    finished[reply.index] = pieces[reply.index].run()
                else:
                    finished[index] = result
            yield finished.pop(index)


class DaskExecutor(Executor):
    """Runs pieces on a cluster. The scheduler reruns a lost worker's, and drops those of a lost client."""

    def __init__(self, address: str) -> None:
        self._address = address

    def results(self, pieces: list[Piece]) -> Iterator[bytes]:
        # Dask is an optional extra.
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError

        try:
            client = Client(self._address, timeout=PATIENCE_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
            with client:
                for future in client.map(Piece.run, pieces, pure=False):
                    _wait_for(future, client)
                    yield future.result()
        except (OSError, KilledWorker, FutureCancelledError) as failure:
            raise Busy("The Dask cluster is unreachable, or has no worker able to finish this.") from failure


def _wait_for(future: Any, client: Any) -> None:
    """Raises TimeoutError if the scheduler goes silent or stays without workers. Dask would wait for ever."""
    last_staffed = time.monotonic()
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=CHECK_INTERVAL_SECONDS)
            return
        if client.scheduler and client.sync(client.scheduler.ncores, callback_timeout=PATIENCE_SECONDS):
            last_staffed = time.monotonic()
        elif time.monotonic() - last_staffed > PATIENCE_SECONDS:
            raise TimeoutError
