"""A worker's end of its pipes to the server."""

import os
import pickle
from collections.abc import Callable
from typing import BinaryIO, NoReturn, Self

from app.workers.messages import LENGTHS, frame_head


class Channel:
    def __init__(self, incoming: BinaryIO, outgoing: BinaryIO, leave: Callable[[], NoReturn]) -> None:
        """`leave` ends the process, once the server has gone."""
        self._incoming = incoming
        self._outgoing = outgoing
        self._leave = leave

    @classmethod
    def from_standard_streams(cls, leave: Callable[[], NoReturn]) -> Self:
        """Takes over standard output, so that nothing a library prints can corrupt a frame."""
        channel = cls(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"), leave)
        os.dup2(2, 1)
        return channel

    def send(self, message: object, payload: bytes = b"") -> None:
        try:
            self._outgoing.write(frame_head(message, len(payload)) + payload)
            self._outgoing.flush()
        except OSError:  # A broken pipe, which Windows calls an invalid argument.
            self._leave()

    def receive(self) -> tuple[object, bytes]:
        message_length, payload_length = LENGTHS.unpack(self._read(LENGTHS.size))
        return pickle.loads(self._read(message_length)), self._read(payload_length)

    def _read(self, length: int) -> bytes:
        data = self._incoming.read(length)
        if len(data) < length:
            self._leave()
        return data
