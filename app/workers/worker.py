"""The server's handle on one worker process."""

import asyncio
import json
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Self

from app.cores import usable_cores
from app.settings import Settings
from app.workers.messages import LENGTHS, Launch, frame_head

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
SLICE_BYTES = 2**20

Body = bytes | bytearray


class WorkerDied(Exception):
    pass


class Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin
        assert process.stdout
        self._process, self._outgoing, self._incoming = process, process.stdin, process.stdout
        self._killed = False

    @classmethod
    async def start(cls, settings: Settings, launch: Launch) -> Self:
        threads = settings.blas_threads or max(usable_cores() // settings.workers, 1)
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
        # With -P, the worker imports what the server did, not an `app` in the working directory.
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "app.workers", json.dumps(asdict(launch))),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=environment,
            limit=sys.maxsize,  # If reading paused in mid-answer, the worker's death would go unseen.
            start_new_session=True,  # Ctrl-C is for the server, which drains.
        )
        return cls(process)

    @property
    def process_id(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return not self._killed and self._process.returncode is None

    async def send(self, message: object, payload: Body = b"") -> None:
        """A large payload goes in slices, so that copying it never holds up the event loop."""
        try:
            self._outgoing.write(frame_head(message, len(payload)) + payload[:SLICE_BYTES])
            await self._outgoing.drain()
            for start in range(SLICE_BYTES, len(payload), SLICE_BYTES):
                self._outgoing.write(payload[start : start + SLICE_BYTES])
                await self._outgoing.drain()
        except OSError:
            raise WorkerDied from None

    async def receive(self) -> tuple[object, bytes]:
        read = self._incoming.readexactly
        try:
            message_length, payload_length = LENGTHS.unpack(await read(LENGTHS.size))
            return pickle.loads(await read(message_length)), await read(payload_length)
        except (asyncio.IncompleteReadError, OSError):
            raise WorkerDied from None

    def kill(self) -> None:
        self._killed = True
        with suppress(ProcessLookupError):
            self._process.kill()

    async def exit_code(self) -> int:
        return await self._process.wait()
