"""A worker process: answers one question at a time until the server goes away."""

import json
import signal
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

from app.export import Export
from app.operations import OPERATIONS, Context, as_document
from app.operations.base import SideFile, encoded
from app.options.analysis import OptimiseOptions
from app.problems import Internal
from app.workers import precompile
from app.workers.channel import Channel
from app.workers.executors import DaskExecutor, PoolExecutor
from app.workers.lifeline import end_with
from app.workers.messages import Done, Launch, Piece, Question, Ready
from solver.errors import ApportionError
from solver.progress import Mapper, OnProgress, Progress

PROGRESS_INTERVAL_SECONDS = 0.1
WARM_UP = b"""{"arrival_rate": 1, "nodes": [
    {"service_rate": 2, "mttf": 10, "mttr": 1}, {"service_rate": 1, "mttf": 20, "mttr": 1}]}"""


def _throttled(send: OnProgress) -> OnProgress:
    due = 0.0

    def listen(progress: Progress) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + PROGRESS_INTERVAL_SECONDS
            send(progress)

    return listen


def _answer(question: Question, data: bytes, context: Context) -> tuple[Done, bytes]:
    answer = OPERATIONS[question.operation].run(question.log or data, question.options, context)
    if question.json_only:
        answer = as_document(answer)
    return Done(answer.media_type) if isinstance(answer, Export) else Done(), encoded(answer)


def _attempt(work: Callable[[], tuple[Done, bytes]], *, has_secrets: bool = False) -> tuple[Done, bytes]:
    try:
        return work()
    except ApportionError as refusal:
        return Done(refusal=refusal), b""
    except Exception as failure:
        # An exception's message may quote the input, so with secrets about only its type and place are told.
        place = "".join([*traceback.format_tb(failure.__traceback__), type(failure).__name__])
        told = place if has_secrets else traceback.format_exc()
        return Done(refusal=Internal(Internal.DETAIL), traceback=told), b""


def _side_files(question: Question) -> dict[str, SideFile]:
    return {
        name: SideFile(content if isinstance(content, Path) else bytes(content), question.side_options[name])
        for name, content in question.side_files.items()
    }


def _serve_one(server: Channel, mapper: Mapper) -> None:
    match server.receive():
        case Question() as question, data:
            server.send(Ready())
            context = Context(_throttled(server.send), mapper, side_files=_side_files(question))
            server.send(
                *_attempt(partial(_answer, question, data, context), has_secrets=question.has_secrets)
            )
        case Piece() as piece, _:
            server.send(*_attempt(lambda: (Done(), piece.run())))


def main(launch: Launch) -> None:
    # A supervisor may signal every process at once; it is the server that decides when work stops.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    server = Channel.from_standard_streams(end_with(launch.server_id, launch.uploads))
    mapper = DaskExecutor(launch.dask_scheduler) if launch.dask_scheduler else PoolExecutor(server)
    _attempt(partial(_answer, Question("optimise", OptimiseOptions()), WARM_UP, Context()))
    server.send(Ready())
    if launch.precompile:
        precompile.start(launch.server_id)
    while True:
        _serve_one(server, mapper)


if __name__ == "__main__":
    main(Launch(**json.loads(sys.argv[1])))
