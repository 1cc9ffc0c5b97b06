"""Options for reading a balancer's configuration."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from app.options.base import Text
from app.options.files import FileOptions


def _tokens(given: Any) -> tuple[float, float]:
    written = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    match = re.fullmatch(r" *([0-9]{1,9}(?:\.[0-9]*)?) *, *([0-9]{1,9}(?:\.[0-9]*)?) *", written)
    if not match or not float(match[1]) + float(match[2]):
        raise ValueError("must be a job's mean input and output tokens, as in 1500,300")
    return float(match[1]), float(match[2])


Tokens = Annotated[tuple[float, float], BeforeValidator(_tokens), WithJsonSchema({"type": "string"})]


class ConfigOptions(FileOptions):
    name: Text | None = Field(
        default=None,
        description="The upstream, backend, cluster, service, route or model group, if there are several.",
    )
    tokens: Tokens | None = Field(
        default=None,
        description="A job's mean input and output tokens, as in 1500,300, for token quotas and prices.",
    )
