"""Fixed random choices, drawn in constant time by Walker's alias method."""

from collections.abc import Mapping

import numpy as np

NOWHERE = -1

LOTTERY = np.dtype([("first", np.int64), ("count", np.int64)])
TICKET = np.dtype([("chance", float), ("outcome", np.int32), ("otherwise", np.int32)])

Lottery = tuple[int, int]


class Lotteries:
    """Collects the tickets of all lotteries in one array."""

    def __init__(self) -> None:
        self._tickets: list[tuple[float, int, int]] = []

    def add(self, weights: Mapping[int, float]) -> Lottery:
        """Outcomes in proportion to weight: equally if all weights are 0, and NOWHERE if there are none."""
        offered = {outcome: weight for outcome, weight in weights.items() if weight > 0}
        offered = offered or dict.fromkeys(weights or [NOWHERE], 1.0)
        largest = max(offered.values())
        mean = sum(weight / largest for weight in offered.values()) / len(offered)
        left = {outcome: weight / largest / mean for outcome, weight in offered.items()}
        poor = [outcome for outcome in left if left[outcome] < 1]
        rich = [outcome for outcome in left if left[outcome] >= 1]
        first = len(self._tickets)
        while poor and rich:
            outcome, donor = poor.pop(), rich.pop()
            self._tickets.append((left[outcome], outcome, donor))
            left[donor] -= 1 - left[outcome]
            (poor if left[donor] < 1 else rich).append(donor)
        self._tickets += [(1.0, outcome, outcome) for outcome in poor + rich]
        return first, len(offered)

    def tickets(self) -> np.ndarray:
        return np.array(self._tickets, dtype=TICKET)
