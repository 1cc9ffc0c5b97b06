"""Answers on the wire: plain, as a problem document, or after a stream of progress lines."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from app.api.bodies import Accepted, Files, receiving
from app.api.service import Service
from app.operations import render
from app.problems import Busy, Unauthorised, problem_document
from solver.errors import ApportionError, Unsupported
from solver.progress import OnProgress, Progress, ignore_progress
from solver.report import as_json

JSON = "application/json"
NDJSON = "application/x-ndjson"
PROBLEM = "application/problem+json"
RETRY_AFTER_SECONDS = 1
# Proxies close a connection that stays silent.
HEARTBEAT_SECONDS = 5

Work = Callable[[Files, OnProgress], Coroutine[Any, Any, Response]]


def wants_stream(request: Request) -> bool:
    return NDJSON in request.headers.get("accept", "").lower()


def json_response(document: dict[str, Any], status: int = 200) -> Response:
    return Response(render(document), status, media_type=JSON)


def problem_response(error: ApportionError) -> Response:
    document = problem_document(error)
    response = Response(render(document), document["status"], media_type=PROBLEM)
    if isinstance(error, Busy):
        response.headers["Retry-After"] = str(RETRY_AFTER_SECONDS)
    if isinstance(error, Unauthorised):
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


class ProgressStream:
    """Starts with the first line, so that a refusal that comes before any keeps its own status."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._latest = Progress("Working", 0)
        self._changed = asyncio.Event()
        self._started = False

    def note(self, progress: Progress) -> None:
        self._latest = progress
        self._changed.set()

    async def relay(self) -> None:
        """A slow reader misses lines; none piles up."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS):
                    await self._changed.wait()
            self._changed.clear()
            task, done, total = self._latest.task, self._latest.done, self._latest.total
            with suppress(Unsupported):  # A count that is not finite.
                await self._write(render(as_json({"progress": {"task": task, "done": done, "total": total}})))

    async def finish(self, response: Response, scope: Scope, receive: Receive) -> None:
        if not self._started and response.status_code != 200:
            await response(scope, receive, self._send)
            return
        await self._write(bytes(response.body).decode(), more=False)

    async def _write(self, line: str, *, more: bool = True) -> None:
        if not self._started:
            headers = [(b"content-type", NDJSON.encode()), (b"x-accel-buffering", b"no")]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
            self._started = True
        await self._send({"type": "http.response.body", "body": line.encode(), "more_body": more})


class WorkResponse(Response):
    """Reads the body and does the work, which stops at the deadline or when the client goes."""

    def __init__(self, service: Service, work: Work, accepted: Accepted, *, can_stream: bool = True) -> None:
        super().__init__()
        self._service, self._work = service, work
        self._accepted, self._can_stream = accepted, can_stream

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        stream = ProgressStream(send) if self._can_stream and wants_stream(request) else None
        try:
            async with (
                self._service.deadline(),
                receiving(request, self._accepted, self._service.room) as files,
            ):
                response = await self._while_connected(files, receive, stream)
        except ClientDisconnect:
            return
        except ApportionError as refusal:
            response = problem_response(refusal)
        await (stream.finish(response, scope, receive) if stream else response(scope, receive, send))

    async def _while_connected(
        self, files: Files, receive: Receive, stream: ProgressStream | None
    ) -> Response:
        work = asyncio.create_task(self._work(files, stream.note if stream else ignore_progress))
        # Once the body is read, the only message left to receive is the disconnect.
        watchers: list[Awaitable[Any]] = [receive(), stream.relay()] if stream else [receive()]
        tasks = [work, *map(asyncio.ensure_future, watchers)]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                raise ClientDisconnect
            return work.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
