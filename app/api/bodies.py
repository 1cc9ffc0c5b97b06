"""Request bodies: raw bytes whatever the content type, bounded one by one and in total."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import Request

from app.problems import Busy
from solver.errors import TooLarge, Unreadable


class BodyReader:
    def __init__(self, max_held_bytes: int) -> None:
        self._max_held_bytes = max_held_bytes
        self.held_bytes = 0

    @asynccontextmanager
    async def holding(self, request: Request, limit: int) -> AsyncIterator[bytearray]:
        """The body, which counts against the total until the block ends."""
        _check_length(int(request.headers.get("content-length", 0)), limit)
        body = bytearray()
        try:
            async for chunk in request.stream():
                _check_length(len(body) + len(chunk), limit)
                if self.held_bytes + len(chunk) > self._max_held_bytes:
                    raise Busy("The server is holding too many large uploads. Try again shortly.")
                self.held_bytes += len(chunk)
                body += chunk
            content_type = request.headers.get("content-type", "").lower()
            if content_type.startswith("multipart/") and body.startswith(b"--"):
                raise Unreadable("The body is a form. Send the file itself, as in curl --data-binary @file.")
            yield body
        finally:
            self.held_bytes -= len(body)


def _check_length(length: int, limit: int) -> None:
    if length > limit:
        raise TooLarge(f"The body is above this route's limit of {limit:,} bytes.", limit=limit)
