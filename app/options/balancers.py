"""Options of the operations that write a balancer's configuration."""

from typing import Annotated

from pydantic import AfterValidator, Field

from app.balancers.answer import Emit, Format
from app.options.analysis import OptimiseOptions
from app.options.base import Text
from solver.margin import SLOW_NODE, SURGE

FORMATS = "nginx, haproxy, envoy, traefik, gateway, route53 or litellm"


def _version(given: str) -> str:
    parts = given.strip().removeprefix("v").split(".")
    if not (
        2 <= len(parts) <= 4 and all(part.isascii() and part.isdigit() and len(part) < 6 for part in parts)
    ):
        raise ValueError("must be a version such as 1.31 or 3.6.2")
    return ".".join(parts)


class WritingOptions(OptimiseOptions):
    name: Text | None = Field(
        default=None, description="The name of the upstream, backend, cluster, DNS record or model group."
    )
    health_path: Text | None = Field(default=None, description="The path that health checks ask for.")
    retry_posts: bool | None = Field(
        default=None,
        description="Whether retries repeat a POST that was sent; by default as in the system or config.",
    )
    balancer_version: Annotated[Text, AfterValidator(_version)] | None = Field(
        default=None, description="The balancer's release, as in 1.31. It allows rules that older ones lack."
    )
    emit: Emit | None = Field(
        default=None,
        description="With config: your whole file, edited; a diff; or the pool's block alone (the default).",
    )
    failover: bool = Field(
        default=False, description="With config: also write the checks, retries and timeouts that it lacks."
    )

    @property
    def echoes_secrets(self) -> bool:
        return self.emit in ("file", "diff")


class ExportOptions(WritingOptions):
    format: Format | None = Field(
        default=None, description=f"The balancer to write for: {FORMATS}. Required, unless config gives it."
    )


class RecommendOptions(WritingOptions):
    format: Format | None = Field(
        default=None, description=f"Compare this balancer's rules, and add its configuration: {FORMATS}."
    )
    surge: float = Field(
        default=SURGE, ge=1, le=100, description="The factor on the traffic at which the advice must be safe."
    )
    slow_node: float = Field(
        default=SLOW_NODE,
        gt=0,
        le=1,
        description="Stay safe with any one node at this share of its speed; 1 turns that check off.",
    )
