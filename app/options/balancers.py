"""Options of the operations that write a balancer's configuration."""

from pydantic import Field

from app.balancers.answer import Format
from app.options.analysis import OptimiseOptions
from app.options.base import Text
from solver.margin import SURGE

_FORMATS = "nginx, haproxy, envoy, route53 or litellm"


class WritingOptions(OptimiseOptions):
    name: Text | None = Field(
        default=None, description="The name of the upstream, backend, cluster, DNS record or model group."
    )
    health_path: Text | None = Field(
        default=None, description="The path that HAProxy's and Envoy's checks ask for; by default /."
    )
    retry_posts: bool | None = Field(
        default=None,
        description="Whether retries repeat a POST that was sent; by default as in config, or else true.",
    )


class ExportOptions(WritingOptions):
    format: Format = Field(description=f"The balancer to write for: {_FORMATS}.")


class RecommendOptions(WritingOptions):
    format: Format | None = Field(
        default=None, description=f"Compare this balancer's rules, and add its configuration: {_FORMATS}."
    )
    surge: float = Field(
        default=SURGE, ge=1, le=100, description="The factor on the traffic at which the advice must be safe."
    )
