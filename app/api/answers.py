"""The shapes of the answers that no dataclass describes, for the OpenAPI document."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

import optimise.recommendation
from app.reading.schema import SystemDocument
from optimise.planning.sweep import SolvedPoint


class Problem(BaseModel):
    """RFC 9457. Further members are facts about the refusal, such as max_arrival_rate."""

    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; branch on this.")
    detail: str
    field: str | None = Field(default=None, description="Where the cause is, as in nodes[2].mttr.")
    warnings: list[str] | None = Field(default=None, description="What the reader had noted by then.")


class RefusedPoint(BaseModel):
    """With the same facts as a problem document."""

    value: float
    code: str
    detail: str


class Sweep(BaseModel):
    vary: str
    points: list[SolvedPoint | RefusedPoint]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Recommendation(optimise.recommendation.Recommendation):
    """The report under the recommended rule; with `format`, also that balancer's configuration."""

    configuration: str | None = None
    diff: str | None = None
    encoding: str | None = None


class CleanSystem(BaseModel):
    system: SystemDocument
    written: dict[str, Any] | None = Field(default=None, description="The same, in the file's own words.")
    warnings: list[str]


class Receipt(BaseModel):
    id: str
    warnings: list[str]


class SavedSystem(BaseModel):
    id: str
    system: SystemDocument


class Health(BaseModel):
    status: Literal["ok"]
