"""Options of the operations that write a balancer's configuration."""

from pydantic import (
    Field,
)

from app.export import Format
from app.options.analysis import OptimiseOptions
from app.options.base import Text


class ExportOptions(OptimiseOptions):
    format: Format = Field(description="The balancer to write for: nginx, haproxy, route53 or litellm.")
    name: Text | None = Field(
        default=None, description="The name of the upstream, backend, DNS record or model group."
    )
