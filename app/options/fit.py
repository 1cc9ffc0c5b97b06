"""Options for reading a request log, and for fitting a system to it."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from app.options.base import Text
from app.options.files import FileOptions
from app.reading.incidents import DateOrder
from app.reading.units import read_share
from solver.errors import Invalid
from solver.system import MAX_SERVERS, Balancer, Dispatch

# One request in a billion.
_SMALLEST_SAMPLE = 1e-9


def _sampled_share(given: Any) -> float:
    """Accepts 0.05, 5% and 1/20."""
    part, slash, whole = str(given).partition("/")
    with suppress(Invalid, ZeroDivisionError):
        if _SMALLEST_SAMPLE <= (share := read_share(part) / (read_share(whole) if slash else 1)) <= 1:
            return share
    raise ValueError("must be a share above 0 and at most 1, as in 5%, 0.05 or 1/20")


class RequestLogOptions(FileOptions):
    log_format: Text | None = Field(
        default=None,
        description="nginx, haproxy, envoy, traefik, alb, csv, jsonl, or an nginx log_format. By default it "
        "is detected.",
    )
    time_column: Text | None = Field(default=None, description="The column of each request's time.")
    node_column: Text | None = Field(default=None, description="The column that names the node.")
    duration_column: Text | None = Field(
        default=None, description="The column of response times. For HAProxy's text log, Tr or Ta."
    )
    status_column: Text | None = Field(default=None, description="The column that tells errors apart.")
    work_column: Text | None = Field(
        default=None, description="A column that is proportional to service time, such as tokens."
    )
    stamped_at: Literal["start", "end"] | None = Field(
        default=None, description="Whether a column's time is that of a request's start or of its end."
    )
    time_unit: Text | None = Field(
        default=None, description="The unit of plain numbers in columns whose names state none."
    )
    date_order: DateOrder | None = Field(default=None, description="How to read dates like 01/02/2024.")
    sheet: Text | None = Field(default=None, description="The sheet, if the log is a workbook.")
    since: Text | None = Field(default=None, description="Leave out requests logged before this time.")
    until: Text | None = Field(default=None, description="Leave out requests logged after this time.")
    pool: Text | None = Field(
        default=None, description="The upstream, backend or cluster to read, if the log has several."
    )
    sample: Annotated[float, BeforeValidator(_sampled_share), WithJsonSchema({"type": "string"})] = Field(
        default=1.0, description="The share of all requests that the log holds, as in 5%."
    )
    path: Text | None = Field(
        default=None, description="Report only requests whose path starts with this. All still count as load."
    )
    servers: int | None = Field(
        default=None, ge=1, le=MAX_SERVERS, description="Each logged node's servers, if they are known."
    )
    node_names: Text | None = Field(
        default=None, description="What the log's nodes are called elsewhere, as in 10.0.0.1:80=web1,..."
    )


class FitOptions(RequestLogOptions):
    dispatch: Dispatch | None = Field(default=None, description="The balancer's rule, if it is known.")
    balancer: Balancer | None = Field(default=None, description="Whose variant of the rule it is.")
