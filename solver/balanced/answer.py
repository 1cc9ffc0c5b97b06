"""What the analysis gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from solver.arrays import Floats
from solver.report import Losses

# `auto` takes the analysis only within these relative errors.
TRUSTED_ERROR, TRUSTED_PERCENTILE_ERROR = 0.03, 0.08


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Each array has one entry for each node, or for one node of each group."""

    is_stable: bool
    load: float
    """The highest that is forced on a node, with all up, at the sustained peak of the traffic."""
    mean: float
    """The mean response time; infinite if a queue grows without bound."""
    percentiles: dict[float, float]
    losses: Losses = field(default_factory=Losses)
    throughputs: Floats
    offered_rates: Floats
    """Of the tries that are sent to a node, those that it refuses included."""
    mean_jobs: Floats
    mean_times: Floats
    node_percentiles: Callable[[float], Floats]
    """Works out a percentile at each node; NaN where no job goes."""
    error: float
    """The relative error that the mean is expected to be within."""
    percentile_error: float
    """The same for the percentiles that were asked for; with none, a rough figure for the 99th."""
    loss_error: float = 0.0
    """The same for `loss`, but absolute."""
    approximations: tuple[str, ...] = ()

    @classmethod
    def overloaded(cls, load: float, offered_rates: Floats, percents: tuple[float, ...]) -> Self:
        endless = np.full(len(offered_rates), np.inf)
        return cls(
            is_stable=False,
            load=load,
            mean=np.inf,
            percentiles=dict.fromkeys(percents, np.inf),
            throughputs=offered_rates,
            offered_rates=offered_rates,
            mean_jobs=endless,
            mean_times=endless,
            node_percentiles=lambda percent: endless,
            error=0.0,
            percentile_error=0.0,
        )

    @property
    def loss(self) -> float:
        return min(sum(vars(self.losses).values()), 1.0)

    @property
    def is_trusted(self) -> bool:
        return self.error <= TRUSTED_ERROR and self.percentile_error <= TRUSTED_PERCENTILE_ERROR
