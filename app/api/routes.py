"""The routes under /v1, and those for operators."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from typing import TypeVar

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.api.responses import WorkResponse, json_response, wants_stream
from app.api.service import Service
from app.failover import Outage
from app.operations import OPERATIONS, Operation
from app.options.analysis import RoutingOptions
from app.options.base import AMERICAN_SPELLINGS, Options
from app.options.files import ReadOptions
from app.workers.messages import Question
from app.workers.worker import Body
from solver.progress import OnProgress
from solver.report import as_json

Chosen = TypeVar("Chosen", bound=Options)

router = APIRouter()


def _service(request: Request) -> Service:
    return request.app.state.service


def _options(request: Request, model: type[Chosen]) -> Chosen:
    return model.parse_pairs(request.query_params.multi_items())


def _endpoint(operation: Operation) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        service = _service(request)
        question = Question(operation.name, _options(request, operation.options), wants_stream(request))

        async def work(body: Body, progress: OnProgress) -> Response:
            answer = await service.answer(question, body, progress)
            return Response(answer.body, media_type=answer.media_type)

        settings = service.settings
        limit = settings.max_log_bytes if operation.name == "estimate" else settings.max_body_bytes
        return WorkResponse(service, work, body_limit=limit)

    return endpoint


for path in (*OPERATIONS, *AMERICAN_SPELLINGS):
    router.post(f"/v1/{path}")(_endpoint(OPERATIONS[AMERICAN_SPELLINGS.get(path, path)]))


@router.post("/v1/systems")
async def save_system(request: Request) -> Response:
    service, options = _service(request), _options(request, ReadOptions)

    async def work(body: Body, progress: OnProgress) -> Response:
        answer = await service.answer(Question("read", options), body, progress)
        reading = await asyncio.to_thread(json.loads, answer.body)
        system_id, is_new = await asyncio.to_thread(service.store.save, reading["system"])
        response = json_response({"id": system_id, "warnings": reading["warnings"]}, 201 if is_new else 200)
        response.headers["Location"] = f"/v1/systems/{system_id}"
        return response

    return WorkResponse(service, work, body_limit=service.settings.max_body_bytes, can_stream=False)


@router.api_route("/v1/systems/{id}", methods=["GET", "DELETE"])
def saved_system(request: Request, id: str) -> Response:
    _options(request, Options)
    store = _service(request).store
    if request.method == "DELETE":
        store.delete(id)
        return Response(status_code=204)
    return json_response({"id": id, "system": json.loads(store.load(id))})


@router.get("/v1/systems/{id}/routing")
async def routing(request: Request, id: str) -> Response:
    service, options = _service(request), _options(request, RoutingOptions)

    async def work(_: Body, progress: OnProgress) -> Response:
        saved = await asyncio.to_thread(service.store.load, id)
        outage = None if options.down is None else await asyncio.to_thread(Outage, saved, options)
        # Asked without `down`, so that a failover query finds the weights in the cache.
        answer = await service.answer(Question("optimise", options.without_down()), saved, progress)
        if outage is None:
            return Response(answer.body, media_type=answer.media_type)
        return await asyncio.to_thread(lambda: json_response(as_json(outage.with_shares_now(answer.body))))

    return WorkResponse(service, work, body_limit=service.settings.max_body_bytes)


@router.api_route("/healthz", methods=["GET", "HEAD"])
async def healthz() -> Response:
    return json_response({"status": "ok"})


@router.api_route("/readyz", methods=["GET", "HEAD"])
async def readyz(request: Request) -> Response:
    await _service(request).check_ready()
    return json_response({"status": "ok"})


@router.get("/metrics")
async def metrics(request: Request) -> Response:
    return Response(generate_latest(_service(request).metrics.registry), media_type=CONTENT_TYPE_LATEST)
