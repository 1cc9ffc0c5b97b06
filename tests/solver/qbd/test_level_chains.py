import numpy as np
import pytest
from scipy.linalg import null_space

from solver.errors import Unsupported
from solver.qbd.algebra import stationary_vector
from solver.qbd.chain import Drop, Level, LevelChain
from solver.qbd.stationary import Stationary

PHASES, REPEATS_FROM, CUT_OFF = 3, 3, 90


def as_generator(rates):
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("top", [1, 3, 4, 5, 19, None])
@pytest.mark.parametrize("drop_size", [None, 1, 4])
@pytest.mark.parametrize("floors", [(), (0, 2)])
def test_any_move_may_change_the_phase_and_differ_by_level(top, drop_size, floors):
    random = np.random.default_rng(0)
    within, up, down = random.uniform(0, 1, (3, REPEATS_FROM + 1, PHASES, PHASES))
    up *= 0.4
    dropping, *resetting = random.uniform(0, 0.1, (1 + len(floors), PHASES, PHASES))
    dropping *= drop_size is not None
    totals = within + up + down + dropping + sum(resetting)
    levels = [Level(as_generator(total), *moves) for total, *moves in zip(totals, up, down, strict=True)]
    chain = LevelChain(
        lambda level: levels[min(level, REPEATS_FROM)],
        REPEATS_FROM,
        top,
        Drop(drop_size, dropping) if drop_size else None,
        dict(zip(floors, resetting, strict=True)),
    )

    highest = top or CUT_OFF
    rates = np.zeros((highest + 1, PHASES) * 2)
    for level in range(highest + 1):
        kind = min(level, REPEATS_FROM)
        for step, moves in (
            (0, within[kind]),
            (1, up[kind]),
            (-1, down[kind]),
            (-(drop_size or 0), dropping),
        ):
            rates[level, :, np.clip(level + step, 0, highest)] += moves
        for floor, moves in chain.resets.items():
            rates[level, :, min(level, floor)] += moves
    truth = null_space(as_generator(rates.reshape((highest + 1) * PHASES, -1)).T).reshape(-1, PHASES)
    truth /= truth.sum()

    solved = Stationary(chain)
    assert solved.probabilities(highest + 1) == pytest.approx(truth, abs=1e-12)
    assert solved.phases == pytest.approx(truth.sum(axis=0), abs=1e-12)
    assert solved.excess(0) == pytest.approx(np.arange(highest + 1) @ truth, abs=1e-10)
    assert solved.top == pytest.approx(truth[-1], abs=1e-12)


def test_a_stationary_vector_keeps_tiny_entries_and_skips_transient_states():
    rates = np.array([[0, 5, 0, 0], [0, 0, 1e-30, 0], [0, 1, 0, 1e-30], [0, 0, 1, 0]])
    assert stationary_vector(as_generator(rates)) == pytest.approx([0, 1, 1e-30, 1e-60], rel=1e-14, abs=0)


def test_two_closed_groups_have_no_one_stationary_vector():
    with pytest.raises(Unsupported, match="closed groups"):
        stationary_vector(as_generator(np.array([[0, 1.0, 1], [0, 0, 0], [0, 0, 0]])))
