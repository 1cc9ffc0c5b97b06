"""Serving behind a proxy that puts the service under a path, such as /tools/apportion."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class UnderPrefix:
    """Takes a path with the prefix or without, so a proxy may strip it, and a probe need not know it.

    A redirect keeps only its path, since the scheme and host seen here may not be the client's.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and self._prefix:
            missing = "" if _is_under(scope["path"], self._prefix) else self._prefix
            scope = {**scope, "root_path": self._prefix, "path": missing + scope["path"]}
            if scope.get("raw_path"):
                scope["raw_path"] = missing.encode() + scope["raw_path"]

        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] == 307:
                headers = MutableHeaders(scope=message)
                target = urlsplit(headers["location"])
                headers["location"] = target._replace(
                    scheme="", netloc="", path="/" + target.path.lstrip("/")
                ).geturl()
            await send(message)

        await self._app(scope, receive, send_relative)


def prefix_of(scope: Scope) -> str:
    return scope.get("root_path", "").rstrip("/")


def route_path(scope: Scope) -> str:
    """The path that routes are matched against."""
    prefix = scope.get("root_path", "")
    return scope["path"].removeprefix(prefix) if _is_under(scope["path"], prefix) else scope["path"]


def _is_under(path: str, prefix: str) -> bool:
    return f"{path}/".startswith(f"{prefix}/")
