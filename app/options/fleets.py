"""Options of `cheapest`."""

from pydantic import Field

from app.options.analysis import LimitOptions
from app.options.base import Quantity


class CheapestOptions(LimitOptions):
    target: Quantity = Field(description="The most that the objective may be, as in 200ms.")
    max_loss: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The share of jobs that may be lost; by default 1%, or less for a percentile above p99.",
    )
    surge: float = Field(
        default=1.0, ge=1, le=100, description="The factor on the traffic at which the target must be met."
    )
