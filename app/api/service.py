"""What one server owns: its workers, cache, store and deadlines."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from cachetools import LRUCache

from app.api.bodies import SECRET_FILES, Files
from app.api.database import DatabaseThreads
from app.api.metrics import Metrics
from app.api.uploads import Room
from app.problems import Busy, Timeout
from app.settings import Settings
from app.store import Store
from app.workers.messages import Question
from app.workers.pool import Rendered, WorkerPool
from solver.errors import Unsupported
from solver.progress import OnProgress

# The key and the cache's own bookkeeping.
ENTRY_OVERHEAD_BYTES = 400


class Service:
    def __init__(self, settings: Settings) -> None:
        if settings.dask_scheduler and not find_spec("distributed"):
            raise Unsupported("APPORTION_DASK_SCHEDULER needs Dask: pip install 'apportion[dask]'.")
        self.settings = settings
        self.room = Room(settings.max_held_bytes)
        self.pool = WorkerPool(settings, self.room.folder)
        self.store = Store(settings.database_url, settings.max_systems, settings.database_timeout)
        self.database = DatabaseThreads(settings.database_timeout)
        self.metrics = Metrics(self.pool, self.room)
        self._cache: LRUCache[bytes, Rendered] = LRUCache(
            settings.cache_bytes, getsizeof=lambda answer: len(answer.body) + ENTRY_OVERHEAD_BYTES
        )
        self._deadlines: set[asyncio.Timeout] = set()
        self._draining = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with closing(self.store), closing(self.room):
            async with self.pool.running():
                yield

    async def answer(self, question: Question, files: Files, progress: OnProgress) -> Rendered:
        """From the cache or from a worker. Of the question and its files, the cache keeps only a hash.

        An answer that repeats the user's own configuration is never kept, since it holds their secrets.
        """
        digests = [files.main.digest, *((name, each.digest) for name, each in files.beside.items())]
        key = hashlib.sha256(ascii((question, digests)).encode()).digest()
        if (cached := self._cache.get(key)) is not None:
            self.metrics.cache_hits.inc()
            return cached
        main = files.main.content
        question = replace(
            question,
            log=main if isinstance(main, Path) else None,
            side_files={name: each.content for name, each in files.beside.items()},
            has_secrets=not SECRET_FILES.isdisjoint(files.beside),
        )
        answer = await self.pool.ask(question, b"" if isinstance(main, Path) else main, progress)
        if not question.options.echoes_secrets:
            with suppress(ValueError):  # Larger than the whole cache.
                self._cache[key] = answer
        return answer

    @asynccontextmanager
    async def deadline(self) -> AsyncIterator[None]:
        self._refuse_if_draining()
        deadline = asyncio.timeout(self.settings.deadline)
        try:
            async with deadline:
                self._deadlines.add(deadline)
                yield
        except TimeoutError:
            self._refuse_if_draining()
            raise Timeout(
                f"No answer within the server's deadline of {self.settings.deadline:g} s. Try a cheaper "
                "method, a looser tolerance or precision, or the command line, which has no deadline."
            ) from None
        finally:
            self._deadlines.discard(deadline)

    def drain(self) -> None:
        """Take no more work, and give what is running `settings.drain` seconds to finish."""
        self._draining = True
        latest = asyncio.get_running_loop().time() + self.settings.drain
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(min(latest, deadline.when() or latest))

    async def check_ready(self) -> None:
        async with self.deadline():
            if not self.pool.healthy:
                raise Busy("The workers cannot start; the server's log says why.")
            await self.database.run(self.store.check)

    def _refuse_if_draining(self) -> None:
        if self._draining:
            raise Busy("The server is shutting down. Try again.")
