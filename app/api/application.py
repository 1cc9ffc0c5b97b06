"""Puts the service together."""

from typing import Any

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from app.api.middleware import Observe, RequireKey
from app.api.openapi import openapi_document
from app.api.pages import add_pages
from app.api.prefix import UnderPrefix
from app.api.responses import problem_response
from app.api.routes import router
from app.api.service import Service
from app.problems import MethodNotAllowed, NotFound
from app.settings import Settings
from solver.errors import ApportionError


class Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Bodies are read as bytes, so FastAPI cannot derive the document from the routes."""
        settings = self.state.service.settings
        servers = {"servers": [{"url": settings.root_path}]} if settings.root_path else {}
        return openapi_document(needs_key=settings.api_key is not None) | servers


def create_app(settings: Settings | None = None) -> FastAPI:
    """The ASGI application. The workers start and stop with its lifespan.

    Args:
        settings: By default, those in the environment.

    Raises:
        Invalid: The database's URL is wrong.
        Unsupported: A setting needs an extra that is not installed.
    """
    service = Service(settings or Settings())
    app = Application(
        docs_url=None,
        redoc_url=None,
        lifespan=lambda _: service.running(),
        exception_handlers={ApportionError: _refuse, HTTPException: _no_route},
    )
    app.state.service = service
    app.include_router(router)
    add_pages(app)
    if key := service.settings.api_key:
        app.add_middleware(RequireKey, key=key.get_secret_value())
    app.add_middleware(Observe, metrics=service.metrics)
    if origins := service.settings.allowed_origins:
        # Outside the key's check: a preflight carries no key, and a page must be able to read a 401.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=("GET", "HEAD", "POST", "DELETE"),
            allow_headers=("Authorization", "X-API-Key", "X-Request-ID"),
            expose_headers=("Location", "Retry-After", "X-Request-ID"),
        )
    app.add_middleware(UnderPrefix, prefix=service.settings.root_path)
    return app


async def _refuse(request: Request, refusal: ApportionError) -> Response:
    return problem_response(refusal)


async def _no_route(request: Request, failure: HTTPException) -> Response:
    if failure.status_code != 405:
        return problem_response(NotFound(f"There is no route {request.scope['path'][:200]!r}. See /docs."))
    allowed = (failure.headers or {}).get("Allow", "GET, HEAD")
    response = problem_response(MethodNotAllowed(f"This route takes {allowed}, not {request.method}."))
    response.headers["Allow"] = allowed
    return response
