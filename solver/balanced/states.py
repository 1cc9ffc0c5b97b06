"""The states that are solved: each a configuration at a level of traffic, or an average of several."""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Floats, Indices

# So many states of fewer nodes are all solved. Otherwise only a state with this share of the jobs is.
_FEW, _COMMON = 9, 0.02
# The rest are averaged in bands of load: by how much of the usual spare capacity they use, then by overload.
_SPARE_USED, _OVERLOADS = (0.15, 0.4, 0.65, 0.85), (1.0, 1.06, 1.2, 1.6, 3.0)
# A band that could change the mean by less than this share, and is not overloaded, joins the lowest.
_SLIGHT = 2e-5


@dataclass(frozen=True)
class States:
    """Each array has one entry, or row, for each state."""

    chances: Floats
    counts: Floats
    """Of the nodes in use in each group."""
    rates: Floats
    ages: Floats
    loads: Floats
    """The highest that is forced on a node."""
    on_standby: Flags
    """Every node with a weight is down."""

    def __len__(self) -> int:
        return len(self.chances)

    def merged(self) -> "States":
        if len(self) == 1 or (len(self) <= _FEW and self.counts.sum(axis=1).max() < _FEW):
            return self
        jobs = self.chances * self.rates / (self.chances @ self.rates)
        usual = min(float(self.loads[jobs.argmax()]), 0.99)
        edges = [*(usual + (1 - usual) * np.array(_SPARE_USED)), *_OVERLOADS]
        bands = np.searchsorted(edges, self.loads)
        harm = np.bincount(bands, jobs / np.maximum(1 - self.loads, 0.01))
        bands = np.where((harm[bands] * (1 - usual) < _SLIGHT) & (self.loads <= 0.97), 0, bands)
        labels = 2 * bands + self.on_standby
        alone = np.argsort(-jobs)[: min(_FEW, np.count_nonzero(jobs > _COMMON))]
        labels[alone] = -1 - alone
        return self._averaged(np.unique(labels, return_inverse=True)[1])

    def _averaged(self, labels: Indices) -> "States":
        """An overloaded band's age is set so that it builds the same backlog."""
        members = (labels == np.arange(labels.max() + 1)[:, None]) * self.chances
        chances = members.sum(axis=1)
        members /= chances[:, None]
        loads, ages = members @ self.loads, np.minimum(self.ages, 1e100)
        backlogs = members @ (ages * np.maximum(self.loads - 1, 0.0))
        ages = np.where(loads > 1, backlogs / np.maximum(loads - 1, 1e-12), 1 / (members @ (1 / ages)))
        ages[ages > 1e90] = np.inf
        is_standby = members @ self.on_standby > 0.5
        return States(chances, members @ self.counts, members @ self.rates, ages, loads, is_standby)
