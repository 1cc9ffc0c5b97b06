"""Calls to the store that cannot hold up the server, however the database behaves."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from typing import TypeVar

from app.store import unavailable

# Fewer than the 15 connections that SQLAlchemy's pool will open, so that no thread waits for one.
MOST_THREADS = 8

Result = TypeVar("Result")
log = logging.getLogger(__name__)


class DatabaseThreads:
    """Each call has a thread of its own. Unlike an executor's, it is not waited for when the server stops."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._places = asyncio.Semaphore(MOST_THREADS)

    async def run(self, call: Callable[[], Result]) -> Result:
        """What `call` returns or raises; `Busy` if it does neither within the timeout."""
        try:
            async with asyncio.timeout(self._timeout):
                await self._places.acquire()
                return await asyncio.wrap_future(self._start(call))
        except TimeoutError:
            log.error("The database failed", extra={"facts": {"cause": f"No answer in {self._timeout:g} s."}})
            raise unavailable() from None

    def _start(self, call: Callable[[], Result]) -> Future[Result]:
        loop, outcome = asyncio.get_running_loop(), Future[Result]()
        outcome.set_running_or_notify_cancel()

        def work() -> None:
            try:
                outcome.set_result(call())
            except Exception as failure:
                outcome.set_exception(failure)
            with suppress(RuntimeError):  # The server has stopped.
                loop.call_soon_threadsafe(self._places.release)

        threading.Thread(target=copy_context().run, args=(work,), daemon=True).start()
        return outcome
