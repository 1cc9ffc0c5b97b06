"""A worker process: answers one question at a time until the server goes away."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial

from app.export import Export
from app.operations import OPERATIONS, Context, as_document, render
from app.options.analysis import OptimiseOptions
from app.problems import Internal
from app.workers.channel import Channel
from app.workers.executors import DaskExecutor, PoolExecutor
from app.workers.messages import Done, Piece, Question, Ready
from solver.errors import ApportionError
from solver.progress import Mapper, OnProgress, Progress

PROGRESS_INTERVAL_SECONDS = 0.1
WARM_UP = b"""{"arrival_rate": 1, "nodes": [
    {"service_rate": 2, "mttf": 10, "mttr": 1}, {"service_rate": 1, "mttf": 20, "mttr": 1}]}"""


def _exit_with_server(server_id: int) -> None:
    """A busy worker is not reading its pipe, so would not notice that the server had been killed."""
    while os.getppid() == server_id:
        time.sleep(0.5)
    os._exit(0)


def _throttled(send: OnProgress) -> OnProgress:
    due = 0.0

    def listen(progress: Progress) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + PROGRESS_INTERVAL_SECONDS
            send(progress)

    return listen


def _answer(question: Question, data: bytes, context: Context) -> tuple[Done, bytes]:
    answer = OPERATIONS[question.operation].run(data, question.options, context)
    if question.json_only:
        answer = as_document(answer)
    return Done(answer.media_type) if isinstance(answer, Export) else Done(), render(answer).encode()


def _attempt(work: Callable[[], tuple[Done, bytes]]) -> tuple[Done, bytes]:
    try:
        return work()
    except ApportionError as refusal:
        return Done(refusal=refusal), b""
    except Exception:
        return Done(refusal=Internal(Internal.DETAIL), traceback=traceback.format_exc()), b""


def _serve_one(server: Channel, mapper: Mapper) -> None:
    match server.receive():
        case Question() as question, data:
            server.send(Ready())
            context = Context(_throttled(server.send), mapper)
            server.send(*_attempt(partial(_answer, question, data, context)))
        case Piece() as piece, _:
            server.send(*_attempt(lambda: (Done(), piece.run())))


def main(dask_scheduler: str) -> None:
    # A supervisor may signal every process at once; it is the server that decides when work stops.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_exit_with_server, args=(os.getppid(),), daemon=True).start()
    server = Channel.from_standard_streams()
    mapper = DaskExecutor(dask_scheduler) if dask_scheduler else PoolExecutor(server)
    _attempt(partial(_answer, Question("optimise", OptimiseOptions()), WARM_UP, Context()))
    server.send(Ready())
    while True:
        _serve_one(server, mapper)


if __name__ == "__main__":
    main(sys.argv[1])
