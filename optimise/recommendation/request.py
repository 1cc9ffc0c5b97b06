"""What a recommendation was asked for."""

from dataclasses import dataclass

from optimise.request import Request
from solver.errors import Invalid
from solver.margin import SLOW_NODE, SURGE

MAX_SURGE = 100.0
# Any slower, and the node is as good as hung, which is an outage with a timeout.
SLOWEST_NODE = 1e-3


@dataclass(frozen=True, kw_only=True)
class SafeRequest(Request):
    """A request, with the stresses under which its answer must stay safe."""

    surge: float = SURGE
    slow_node: float = SLOW_NODE

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.surge <= MAX_SURGE:
            raise Invalid(
                f"surge must be from 1 to {MAX_SURGE:g}, as in 1.25, not {self.surge:g}.", field="surge"
            )
        if not SLOWEST_NODE <= self.slow_node <= 1:
            raise Invalid(
                f"slow_node must be from {SLOWEST_NODE:g} to 1, as in 0.5, not {self.slow_node:g}. "
                "Use 1 to turn the check off.",
                field="slow_node",
            )
