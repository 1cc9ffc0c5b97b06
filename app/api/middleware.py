"""What happens round every request: its id, the key, the log line and the metrics."""

import hashlib
import hmac
import logging
import re
import time
import uuid

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.logs import request_id
from app.api.metrics import Metrics
from app.api.prefix import route_path
from app.api.responses import problem_response
from app.problems import Internal, Unauthorised

# The status that nginx logs for a client that left before the answer.
CLIENT_LEFT = 499
PROBES = ("/healthz", "/readyz", "/metrics")

log = logging.getLogger(__name__)


class RequireKey:
    """Guards all of /v1, unknown paths included."""

    def __init__(self, app: ASGIApp, key: str) -> None:
        self._app = app
        # Comparing digests hides the key's length too.
        self._digest = hashlib.sha256(key.strip().encode()).digest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and _is_guarded(scope) and not self._has_key(Headers(scope=scope)):
            refusal = Unauthorised("Send the API key as 'Authorization: Bearer KEY' or 'X-API-Key: KEY'.")
            await problem_response(refusal)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _has_key(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        offered = (token.strip() if scheme.lower() == "bearer" else "", headers.get("x-api-key", ""))
        digests = (hashlib.sha256(key.encode("latin-1")).digest() for key in offered if key)
        return any(hmac.compare_digest(digest, self._digest) for digest in digests)


def _is_guarded(scope: Scope) -> bool:
    return f"{route_path(scope)}/".startswith("/v1/")


class Observe:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        given = Headers(scope=scope).get("x-request-id", "")
        chosen = given if re.fullmatch(r"[A-Za-z0-9_.:=-]{1,128}", given) else uuid.uuid4().hex
        request_id.set(chosen)
        started, status = time.perf_counter(), CLIENT_LEFT

        async def send_labelled(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                labels = [(b"x-request-id", chosen.encode()), (b"x-content-type-options", b"nosniff")]
                message = {**message, "headers": [*message["headers"], *labels]}
            await send(message)

        try:
            await self._app(scope, receive, send_labelled)
        except Exception:
            log.exception("The request failed")
            if status == CLIENT_LEFT:
                await problem_response(Internal(Internal.DETAIL))(scope, receive, send_labelled)
        finally:
            self._record(scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's template, so that ids and misspelt paths cannot multiply the series.
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.requests.labels(route, status).inc()
        self._metrics.seconds.labels(route).observe(seconds)
        facts = {"method": scope["method"], "path": scope["path"][:200], "status": status}
        level = logging.DEBUG if route in PROBES and status == 200 else logging.INFO
        log.log(level, "Request", extra={"facts": facts | {"seconds": round(seconds, 4)}})
