"""Puts the service together."""

from typing import Any

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

from app.api.middleware import Observe, RequireKey
from app.api.openapi import openapi_document
from app.api.pages import add_pages
from app.api.responses import problem_response
from app.api.routes import router
from app.api.service import Service
from app.problems import MethodNotAllowed, NotFound
from app.settings import Settings
from solver.errors import ApportionError


class Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Bodies are read as bytes, so FastAPI cannot derive the document from the routes."""
        return openapi_document(needs_key=self.state.service.settings.api_key is not None)


def create_app(settings: Settings | None = None) -> FastAPI:
    """The workers start and stop with the application's lifespan."""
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
