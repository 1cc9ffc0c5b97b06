"""A fixed number of warm workers, and a bounded line of requests waiting for them."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from app.problems import Busy
from app.settings import Settings
from app.workers.messages import Done, Launch, Offer, Question, Want
from app.workers.sharing import SharedPieces
from app.workers.worker import Body, Worker, WorkerDied
from solver.progress import OnProgress, Progress

# Abandoned work gets this long to finish, because replacing its worker costs more.
GRACE_SECONDS = 0.2
# A request waits this long before a worker that was lent to another request is taken back.
RECALL_SECONDS = 2.0
RESTART_PAUSE_SECONDS = 1.0

Result = TypeVar("Result")
log = logging.getLogger(__name__)


class Rendered(NamedTuple):
    body: bytes
    media_type: str


class WorkerPool:
    def __init__(self, settings: Settings, uploads: Path) -> None:
        self._settings, self._uploads = settings, uploads
        self._needs_precompiling = settings.precompile
        self._idle: asyncio.Queue[Worker] = asyncio.Queue()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._on_offer: set[SharedPieces] = set()
        self._loans: dict[asyncio.Task[None], SharedPieces] = {}
        self._first_start = asyncio.Event()
        self._admitted = 0
        self.workers: set[Worker] = set()
        self.healthy = False
        self.waiting = 0
        self.busy = 0
        self.restarts = 0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            for _ in range(self._settings.workers):
                self._spawn(self._keep_one_worker())
            await self._first_start.wait()
            if not self.healthy:
                raise RuntimeError("The worker processes cannot start.")
            yield
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def ask(self, question: Question, body: Body, progress: OnProgress) -> Rendered:
        """Cancelling this call stops the work."""
        if self._admitted >= self._settings.workers + self._settings.max_waiting:
            raise Busy("Every worker is busy and the waiting line is full. Try again shortly.")
        self._admitted += 1
        try:
            done, answer = await self._ask_a_living_worker(question, body, progress)
        finally:
            self._admitted -= 1
        if done.traceback:
            log.error("The operation failed", extra={"facts": {"traceback": done.traceback}})
        if done.refusal:
            raise done.refusal
        return Rendered(answer, done.media_type)

    async def _ask_a_living_worker(
        self, question: Question, body: Body, progress: OnProgress
    ) -> tuple[Done, bytes]:
        for _ in range(self._settings.workers + 1):
            conversation = self._spawn(self._converse(await self._take(), question, body, progress))
            try:
                if outcome := await asyncio.shield(conversation):
                    return outcome
            except asyncio.CancelledError:
                asyncio.get_running_loop().call_later(GRACE_SECONDS, conversation.cancel)
                raise
        return _lost_worker()

    async def _take(self) -> Worker:
        recall = asyncio.get_running_loop().call_later(RECALL_SECONDS, self._recall_a_loan)
        self.waiting += 1
        try:
            while not (worker := await self._idle.get()).alive:
                pass
            return worker
        finally:
            self.waiting -= 1
            recall.cancel()

    @contextmanager
    def _using(self, worker: Worker) -> Iterator[None]:
        """A worker interrupted in mid-conversation is killed, which is what stops its work."""
        self.busy += 1
        try:
            yield
        except BaseException:
            worker.kill()
            raise
        else:
            self._idle.put_nowait(worker)
        finally:
            self.busy -= 1

    async def _converse(
        self, worker: Worker, question: Question, body: Body, progress: OnProgress
    ) -> tuple[Done, bytes] | None:
        """None if the worker had died before it took the question, so that another can be asked."""
        taken = False
        try:
            with self._using(worker):
                await worker.send(question, body)
                await worker.receive()
                taken = True
                return await self._follow(worker, progress)
        except WorkerDied:
            return _lost_worker() if taken else None

    async def _follow(self, worker: Worker, progress: OnProgress) -> tuple[Done, bytes]:
        shared = SharedPieces([])
        try:
            while True:
                match await worker.receive():
                    case Done() as done, answer:
                        return done, answer
                    case Progress() as latest, _:
                        progress(latest)
                    case Offer(pieces), _:
                        self._end_loans(shared)
                        shared = SharedPieces(pieces)
                    case Want(index), _:
                        await worker.send(*await shared.reply(index))
                        self._on_offer.add(shared)
                        self._lend_idle_workers(shared)
        finally:
            self._end_loans(shared)

    def _lend_idle_workers(self, shared: SharedPieces) -> None:
        for _ in range(min(self._idle.qsize(), len(shared.unclaimed))):
            loan = self._spawn(self._lend_one(shared))
            self._loans[loan] = shared
            loan.add_done_callback(self._loans.pop)

    async def _lend_one(self, shared: SharedPieces) -> None:
        if self.waiting or self._idle.empty():
            return
        with suppress(WorkerDied), self._using(worker := self._idle.get_nowait()):
            while shared.unclaimed and not self.waiting:
                await shared.run_next_on(worker)

    def _end_loans(self, shared: SharedPieces) -> None:
        self._on_offer.discard(shared)
        shared.unclaimed.clear()
        for loan, borrower in self._loans.items():
            if borrower is shared:
                asyncio.get_running_loop().call_later(GRACE_SECONDS, loan.cancel)

    def _recall_a_loan(self) -> None:
        if loan := next((loan for loan in self._loans if not loan.cancelling()), None):
            loan.cancel()

    async def _keep_one_worker(self) -> None:
        while True:
            try:
                await self._run_worker()
            except (WorkerDied, OSError):
                log.exception("A worker could not start")
                self.healthy = False
                self._first_start.set()
                await asyncio.sleep(RESTART_PAUSE_SECONDS)
            self.restarts += 1

    async def _run_worker(self) -> None:
        launch = Launch(
            os.getpid(), str(self._uploads), self._settings.dask_scheduler, self._needs_precompiling
        )
        self._needs_precompiling = False
        worker = await Worker.start(self._settings, launch)
        self.workers.add(worker)
        try:
            await worker.receive()
            self.healthy = True
            self._first_start.set()
            self._idle.put_nowait(worker)
            for shared in self._on_offer:  # Its owner may be minutes from asking for the next piece.
                self._lend_idle_workers(shared)
            exit_code = await worker.exit_code()
            log.info(
                "Replacing a worker", extra={"facts": {"pid": worker.process_id, "exit_code": exit_code}}
            )
        finally:
            self.workers.discard(worker)
            worker.kill()
            await worker.exit_code()

    def _spawn(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _lost_worker() -> tuple[Done, bytes]:
    detail = "The worker died while answering, perhaps for lack of memory. Try again, or a cheaper method."
    return Done(refusal=Busy(detail)), b""
