from types import SimpleNamespace

import numpy as np

from optimise.recommendation.default_loss import loses_more


def losing(share):
    return SimpleNamespace(values={"loss": np.float64(share)}, error_beside=lambda *_: np.float64(1e-4))


def test_verdicts_on_simulated_losses_can_be_counted():
    """Ties are broken by subtracting them, which NumPy's booleans refuse."""
    more, less, as_much = losing(0.02), losing(0.01), losing(0.0105)
    assert loses_more(more, less) - loses_more(less, more) == 1
    assert loses_more(as_much, less) - loses_more(less, as_much) == 0
