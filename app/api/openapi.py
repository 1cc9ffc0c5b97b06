"""The OpenAPI document, made from the same models that read the options and hold the answers."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from pydantic import TypeAdapter, create_model

from app.api import answers, samples
from app.api.bodies import part_names
from app.api.responses import JSON, NDJSON, PROBLEM
from app.operations import OPERATIONS, Operation
from app.operations.files import SIDE_FILES
from app.options.analysis import RoutingOptions
from app.options.base import AMERICAN_SPELLINGS, Options
from app.options.files import ReadOptions
from app.problems import STATUSES
from app.reading.incidents import Estimate
from app.reading.queues import QueueDocument
from app.reading.requests.answer import Fit
from app.reading.schema import SystemDocument
from app.side_options import side_fields
from app.store import ID_PATTERN
from optimise.fleets.answer import Cheapest
from optimise.planning.headroom import Headroom, NoHeadroom
from solver.queues import QueueReport
from solver.report import Report

Json = dict[str, Any]

DESCRIPTION = (
    "The request body is the system file (JSON, YAML or a CSV of nodes, whatever the content type), and "
    "options are query parameters. Logs and a balancer's configuration go beside it, as parts of "
    "multipart/form-data. With `Accept: application/x-ndjson`, lines of progress come first and "
    "the last line is the answer or the problem document."
)
SHAPES: dict[str, Any] = {
    "evaluate": Report,
    "optimise": Report,
    "recommend": answers.Recommendation,
    "simulate": Report,
    "sweep": answers.Sweep,
    "headroom": Headroom | NoHeadroom,
    "cheapest": Cheapest,
    "queue": QueueReport,
    "estimate": Estimate,
    "fit": Fit,
    "read": answers.CleanSystem,
    "receipt": answers.Receipt,
    "saved": answers.SavedSystem,
    "health": answers.Health,
    "problem": answers.Problem,
    "system file": SystemDocument,
    "queue file": QueueDocument,
}
TEXT = {"schema": {"type": "string"}}
ID = {"name": "id", "in": "path", "required": True, "schema": {"type": "string", "pattern": ID_PATTERN}}
KEY_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer"},
    "header": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
}
RATE_UNIT = {
    "rate_unit": {
        "type": "string",
        "description": "The unit that the user's rates are per, if not time_unit.",
    }
}
CLUTTER = ("title", "description", "minLength", "maxLength")
WORK_REFUSALS = (400, 413, 422, 503, 504)


@cache
def _schemas() -> tuple[Json, Json]:
    """Each shape's schema, and the definitions that they refer to."""
    adapters = [(name, "validation", TypeAdapter(shape)) for name, shape in SHAPES.items()]
    schemas, shared = TypeAdapter.json_schemas(adapters, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
    return {name: schema for (name, _), schema in schemas.items()}, shared["$defs"]


def _content(shape: str, media_type: str = JSON, examples: Json | None = None) -> Json:
    content = {"schema": _schemas()[0][shape]}
    if examples:
        content["examples"] = {name: {"value": value} for name, value in examples.items()}
    return {media_type: content}


def _parameters(options: type[Options]) -> list[Json]:
    parameters = []
    for name, schema in options.model_json_schema()["properties"].items():
        field = options.model_fields[name]
        # An option is left out, never null.
        schema |= schema.pop("anyOf", [{}])[0]
        if field.default in (None, ()):
            del schema["default"]
        parameter = {
            "name": name,
            "in": "query",
            "description": field.description,
            "required": field.is_required(),
            "schema": {key: value for key, value in schema.items() if key not in CLUTTER},
        }
        parameters.append(parameter | ({"example": samples.OPTIONS[name]} if field.is_required() else {}))
    return sorted(parameters, key=lambda parameter: not parameter["required"])


def _side_parameters(options: type[Options]) -> list[Json]:
    parameters = []
    for file, fields in side_fields(options).items():
        listed: Json = {name: (field.annotation, field) for name, field in fields.items()}
        for parameter in _parameters(create_model(file, __base__=Options, **listed)):
            # Swagger would send a default, which is refused when the file is not there.
            parameter["schema"].pop("default", None)
            parameters.append(
                parameter
                | {"x-part": file, "description": f"Of the part `{file}`. {parameter['description']}"}
            )
    return parameters


def _form(operation: Operation) -> Json:
    about = {name: kind.about for name, kind in SIDE_FILES.items()}
    parts = {
        name: {"type": "string", "format": "binary", "description": about.get(name, "The main file.")}
        for name in part_names(operation)
    }
    return {"schema": {"type": "object", "properties": parts, "additionalProperties": False}}


def _body(operation: str) -> Json:
    if OPERATIONS[operation].reads_log:
        content: Json = {"text/csv": TEXT | {"example": samples.LOGS[operation]}}
    elif operation == "queue":
        content = _content("queue file", examples=samples.QUEUES)
    else:
        content = _content("system file", examples=samples.SYSTEMS_BY_ROUTE.get(operation, samples.SYSTEMS))
        content["text/plain"] = {"schema": {"type": "string", "description": "YAML, or a CSV of nodes."}}
    return {"required": True, "content": content | {"multipart/form-data": _form(OPERATIONS[operation])}}


def _refusals(*statuses: int) -> Json:
    responses: Json = {}
    for status in statuses:
        codes = ", ".join(f"`{code}`" for code, its_status in STATUSES.items() if its_status == status)
        responses[str(status)] = {"description": codes, "content": _content("problem", PROBLEM)}
    if "503" in responses:
        responses["503"]["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    return responses


def _answer(operation: str) -> Json:
    if operation == "export":
        content: Json = {"text/plain": TEXT, "application/yaml": {}, JSON: {"schema": {"type": "object"}}}
    else:
        content = _content(operation)
        if issubclass(OPERATIONS[operation].options, ReadOptions):
            content[JSON]["schema"] = {"allOf": [content[JSON]["schema"], {"properties": RATE_UNIT}]}
    return {"200": {"description": "The answer.", "content": content | {NDJSON: {}}}}


def _question(operation: Operation, path: str) -> Json:
    parameters = _parameters(operation.options) + _side_parameters(operation.options)
    examples = samples.OPTIONS_BY_ROUTE.get(operation.name, {})
    for parameter in parameters:
        if parameter["name"] in examples:
            parameter["example"] = examples[parameter["name"]]
    return {
        "operationId": path,
        "summary": operation.summary if path == operation.name else f"The same as /v1/{operation.name}.",
        "tags": ["Questions"],
        "parameters": parameters,
        "requestBody": _body(operation.name),
        "responses": _answer(operation.name) | _refusals(*WORK_REFUSALS),
    }


def _route(name: str, tag: str, summary: str, responses: Json, **more: Any) -> Json:
    return {"operationId": name, "summary": summary, "tags": [tag], "responses": responses, **more}


def _saved_system_paths() -> Json:
    tag = "Saved systems"
    links = {
        name: {"operationId": name, "parameters": {"id": "$response.body#/id"}}
        for name in ("get_system", "get_routing", "delete_system")
    }
    receipt = {"content": _content("receipt"), "links": links}
    saved = {"201": {"description": "Saved.", **receipt}, "200": {"description": "Already saved.", **receipt}}
    found = {"200": {"description": "The system.", "content": _content("saved")}}
    missing = _refusals(404, 422, 503)
    return {
        "/v1/systems": {
            "post": _route(
                "save_system",
                tag,
                "Save a system. Its id comes from its content.",
                saved | _refusals(*WORK_REFUSALS),
                parameters=_question(OPERATIONS["read"], "read")["parameters"],
                requestBody=_body("read"),
            )
        },
        "/v1/systems/{id}": {
            "parameters": [ID],
            "get": _route("get_system", tag, "Fetch a saved system.", found | missing),
            "delete": _route(
                "delete_system", tag, "Delete a saved system.", {"204": {"description": "Deleted."}} | missing
            ),
        },
        "/v1/systems/{id}/routing": {
            "get": _route(
                "get_routing",
                tag,
                "The best shares at today's arrival rate, or with some nodes down now.",
                _answer("optimise") | _refusals(404, *WORK_REFUSALS),
                parameters=[ID, *_parameters(RoutingOptions)],
            )
        },
    }


def _operator_paths() -> Json:
    tag = "Operators"
    well = {"200": {"description": "Yes.", "content": _content("health")}}
    metrics = {"200": {"description": "The metrics.", "content": {"text/plain": TEXT}}}
    return {
        "/healthz": {"get": _route("healthz", tag, "Is the server alive?", well)},
        "/readyz": {
            "get": _route("readyz", tag, "Are its workers and database ready?", well | _refusals(503))
        },
        "/metrics": {"get": _route("metrics", tag, "Prometheus metrics.", metrics)},
    }


def _version() -> str:
    try:
        return version("apportion")
    except PackageNotFoundError:
        return "unreleased"


@cache
def openapi_document(*, needs_key: bool) -> Json:
    paths = {
        f"/v1/{path}": {"post": _question(OPERATIONS[AMERICAN_SPELLINGS.get(path, path)], path)}
        for path in (*OPERATIONS, *AMERICAN_SPELLINGS)
    } | _saved_system_paths()
    components = {"schemas": _schemas()[1]}
    if needs_key:
        components["securitySchemes"] = KEY_SCHEMES
        for route in (route for path in paths.values() for route in path.values() if "responses" in route):
            route["security"] = [{scheme: []} for scheme in KEY_SCHEMES]
            route["responses"] |= _refusals(401)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Apportion", "version": _version(), "description": DESCRIPTION},
        "paths": paths | _operator_paths(),
        "components": components,
    }
