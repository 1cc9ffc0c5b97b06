"""One uploaded file: counted, hashed, and written to disk as it comes if it is a large log."""

import asyncio
import hashlib
import logging
import shutil
import tempfile
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

from app.problems import Busy
from app.settings import MEGABYTE
from solver.errors import TooLarge

# A log up to this size stays in memory. A larger one is written in blocks of about this size.
SPOOL_BYTES = MEGABYTE

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Upload:
    content: bytes | bytearray | Path
    digest: bytes

    @classmethod
    def of(cls, content: bytes) -> Self:
        return cls(content, hashlib.sha256(content).digest())


@dataclass(frozen=True)
class Allowance:
    """What a route accepts as one of its files."""

    max_bytes: int
    is_log: bool = False
    """Only a log is ever written to disk."""


class Room:
    """The memory and the disk that all requests' uploads share."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self.held_bytes = 0
        try:
            temporary = tempfile.gettempdir()
        except FileNotFoundError:  # Nowhere can be written, which matters only once a large log comes.
            temporary = "."
        self.folder = Path(temporary, f"apportion-uploads-{uuid.uuid4().hex}").absolute()

    def take(self, length: int) -> None:
        if self.held_bytes + length > self._max_bytes:
            raise Busy("The server is holding too many large uploads. Try again shortly.")
        self.held_bytes += length

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


class Incoming:
    """A file as it arrives. It takes up room, and perhaps a file on disk, until it is closed."""

    def __init__(self, subject: str, allowance: Allowance, room: Room) -> None:
        self._subject, self._allowance, self._room = subject, allowance, room
        self._pending = bytearray()
        self._hash = hashlib.sha256()
        self._file: BinaryIO | None = None
        self.length = 0

    def add(self, data: bytes) -> None:
        check_length(self._subject, self.length + len(data), self._allowance.max_bytes)
        self._room.take(len(data))
        self.length += len(data)
        self._hash.update(data)
        self._pending += data

    async def spill(self) -> None:
        if self._allowance.is_log and len(self._pending) > SPOOL_BYTES:
            await self._write()

    async def finish(self) -> Upload:
        await self.spill()
        if self._file is None:
            return Upload(self._pending, self._hash.digest())
        await self._write()
        return Upload(Path(self._file.name), self._hash.digest())

    def close(self) -> None:
        self._room.held_bytes -= self.length
        if self._file:
            with suppress(OSError):  # On a full disk, closing fails as writing did.
                self._file.close()
            with suppress(OSError):
                Path(self._file.name).unlink()

    async def _write(self) -> None:
        block, self._pending = self._pending, bytearray()
        try:
            if self._file is None:
                self._room.folder.mkdir(mode=0o700, exist_ok=True)
                self._file = (self._room.folder / uuid.uuid4().hex).open("xb")
            await asyncio.to_thread(_write_through, self._file, block)
        except OSError as failure:
            log.error("An upload could not be written to disk", extra={"facts": {"cause": str(failure)}})
            raise Busy("The server has no room on disk for a large log; its log says why.") from None


def check_length(subject: str, length: int, limit: int) -> None:
    if length > limit:
        raise TooLarge(f"{subject} is above this route's limit of {limit:,} bytes.", limit=limit)


def _write_through(file: BinaryIO, block: bytearray) -> None:
    file.write(block)
    file.flush()
