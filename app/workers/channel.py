"""A worker's end of its pipes to the server."""

import os
import pickle
from typing import BinaryIO, Self

from app.workers.messages import LENGTHS, frame_head


class Channel:
    def __init__(self, incoming: BinaryIO, outgoing: BinaryIO) -> None:
        self._incoming = incoming
        self._outgoing = outgoing

    @classmethod
    def from_standard_streams(cls) -> Self:
        """Takes over standard output, so that nothing a library prints can corrupt a frame."""
        channel = cls(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
        os.dup2(2, 1)
        return channel

    def send(self, message: object, payload: bytes = b"") -> None:
        try:
            self._outgoing.write(frame_head(message, len(payload)) + payload)
            self._outgoing.flush()
        except BrokenPipeError:
            os._exit(0)

    def receive(self) -> tuple[object, bytes]:
        message_length, payload_length = LENGTHS.unpack(self._read(LENGTHS.size))
        return pickle.loads(self._read(message_length)), self._read(payload_length)

    def _read(self, length: int) -> bytes:
        data = self._incoming.read(length)
        if len(data) < length:
            os._exit(0)  # The server has gone.
        return data
