"""The settings that every decision is made under. Times are in seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    interval: float
    slow_node: float
    weight_range: tuple[int, int]
    balancer_count: int = 1

    @property
    def longest_blindness(self) -> float:
        """Seconds without usable data after which the user's weights are put back."""
        return max(60.0, 10 * self.interval)

    @property
    def longest_common_slowdown(self) -> float:
        """Seconds after which the lower speeds are taken to be the usual ones."""
        return max(120.0, 10 * self.interval)
