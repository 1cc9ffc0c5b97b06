"""Options for reading a balancer's configuration."""

from pydantic import Field

from app.options.base import Text
from app.options.files import FileOptions


class ConfigOptions(FileOptions):
    name: Text | None = Field(
        default=None,
        description="The upstream, backend, cluster or model group to read, if there are several.",
    )
