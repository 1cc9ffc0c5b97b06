"""The routes under /v1, and those for operators."""

import asyncio
import json
from collections.abc import Awaitable, Callable

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.api.bodies import SYSTEM, Accepted, Files, accepted_by
from app.api.prefix import prefix_of
from app.api.responses import WorkResponse, json_response, wants_stream
from app.api.service import Service
from app.api.uploads import Allowance, Upload
from app.failover import Outage
from app.operations import OPERATIONS, Operation
from app.options.analysis import RoutingOptions
from app.options.base import AMERICAN_SPELLINGS, Options
from app.side_options import own_options, parse_options
from app.workers.messages import Question
from solver.progress import OnProgress
from solver.report import as_json

GET = ["GET", "HEAD"]

router = APIRouter()


def _service(request: Request) -> Service:
    return request.app.state.service


def _questioner(request: Request, operation: Operation) -> Callable[[Files], Question]:
    """Refuses the operation's own options at once. Those of side files wait until it is known which came."""
    pairs = request.query_params.multi_items()
    own_options(operation.options, pairs)

    def question(files: Files) -> Question:
        options, side_options = parse_options(operation.options, pairs, files.beside)
        return Question(operation.name, options, wants_stream(request), side_options)

    return question


def _endpoint(operation: Operation) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        service, question = _service(request), _questioner(request, operation)

        async def work(files: Files, progress: OnProgress) -> Response:
            answer = await service.answer(question(files), files, progress)
            return Response(answer.body, media_type=answer.media_type)

        return WorkResponse(service, work, accepted_by(operation, service.settings))

    return endpoint


for path in (*OPERATIONS, *AMERICAN_SPELLINGS):
    router.post(f"/v1/{path}")(_endpoint(OPERATIONS[AMERICAN_SPELLINGS.get(path, path)]))


@router.post("/v1/systems")
async def save_system(request: Request) -> Response:
    service, question = _service(request), _questioner(request, OPERATIONS["read"])

    async def work(files: Files, progress: OnProgress) -> Response:
        answer = await service.answer(question(files), files, progress)
        reading = await asyncio.to_thread(json.loads, answer.body)
        system_id, is_new = await service.database.run(lambda: service.store.save(reading["system"]))
        response = json_response({"id": system_id, "warnings": reading["warnings"]}, 201 if is_new else 200)
        response.headers["Location"] = f"{prefix_of(request.scope)}/v1/systems/{system_id}"
        return response

    return WorkResponse(service, work, accepted_by(OPERATIONS["read"], service.settings), can_stream=False)


@router.api_route("/v1/systems/{id}", methods=[*GET, "DELETE"])
async def saved_system(request: Request, id: str) -> Response:
    Options.parse_pairs(request.query_params.multi_items())
    service = _service(request)
    async with service.deadline():
        if request.method == "DELETE":
            await service.database.run(lambda: service.store.delete(id))
            return Response(status_code=204)
        saved = await service.database.run(lambda: service.store.load(id))
    return await asyncio.to_thread(lambda: json_response({"id": id, "system": json.loads(saved)}))


@router.api_route("/v1/systems/{id}/routing", methods=GET)
async def routing(request: Request, id: str) -> Response:
    service, options = _service(request), RoutingOptions.parse_pairs(request.query_params.multi_items())

    async def work(_: Files, progress: OnProgress) -> Response:
        saved = await service.database.run(lambda: service.store.load(id))
        outage = None if options.down is None else await asyncio.to_thread(Outage, saved, options)
        # Asked without `down`, so that a failover query finds the weights in the cache.
        question = Question("optimise", options.without_down())
        answer = await service.answer(question, Files(Upload.of(saved), {}), progress)
        if outage is None:
            return Response(answer.body, media_type=answer.media_type)
        return await asyncio.to_thread(lambda: json_response(as_json(outage.with_shares_now(answer.body))))

    return WorkResponse(service, work, Accepted({SYSTEM: Allowance(service.settings.max_body_bytes)}))


@router.api_route("/healthz", methods=GET)
async def healthz() -> Response:
    return json_response({"status": "ok"})


@router.api_route("/readyz", methods=GET)
async def readyz(request: Request) -> Response:
    await _service(request).check_ready()
    return json_response({"status": "ok"})


@router.api_route("/metrics", methods=GET)
async def metrics(request: Request) -> Response:
    return Response(generate_latest(_service(request).metrics.registry), media_type=CONTENT_TYPE_LATEST)
