"""Who runs which piece of one worker's map."""

import asyncio
from collections import deque

from app.workers.messages import Done, Piece, Yours
from app.workers.worker import Worker


class SharedPieces:
    """A piece that another worker does not finish, for whatever reason, goes back to its owner."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        self.unclaimed = deque(range(len(pieces)))
        self._lent: dict[int, asyncio.Future[bytes | None]] = {}

    async def reply(self, wanted: int) -> tuple[Done | Yours, bytes]:
        """The wanted result if it is in; otherwise other work for the owner, while there is any."""
        if self.unclaimed and not (wanted in self._lent and self._lent[wanted].done()):
            return Yours(self.unclaimed.popleft()), b""
        result = await self._lent.pop(wanted)
        return (Yours(wanted), b"") if result is None else (Done(), result)

    async def run_next_on(self, worker: Worker) -> None:
        index = self.unclaimed.popleft()
        outcome = self._lent[index] = asyncio.get_running_loop().create_future()
        result = None
        try:
            await worker.send(self._pieces[index])
            message, payload = await worker.receive()
            result = payload if message == Done() else None
        finally:
            if not outcome.done():
                outcome.set_result(result)
