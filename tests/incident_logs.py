"""Made-up incident logs whose true figures are known."""

import math

import numpy as np

from app.reading.incidents import estimate

MTTF, MTTR = 1_000.0, 10.0


def coverage(cv: float, outages: int, trials: int) -> list[float]:
    """The share of logs whose intervals hold the true MTTF, MTTR and repair_cv.

    Repairs are exponential if `cv` is 1, and otherwise lognormal. A log has about `outages` outages.
    """
    random = np.random.default_rng(0)
    sigma, window = math.sqrt(math.log(1 + cv**2)), outages * (MTTF + MTTR)
    held = np.zeros(3)
    for _ in range(trials):
        count = 3 * outages
        lengths = random.exponential(1, count) if cv == 1 else random.lognormal(-(sigma**2) / 2, sigma, count)
        ends = np.cumsum(random.exponential(MTTF, count) + MTTR * lengths)
        rows = (f"{end - MTTR * length:.6f},{end:.6f}\n" for end, length in zip(ends, lengths, strict=True))
        (node,) = estimate(("start,end\n" + "".join(rows)).encode(), since="0", until=str(window)).nodes
        intervals = (node.mttf_interval, node.mttr_interval, node.repair_cv_interval)
        held += [
            interval is not None and interval[0] <= truth <= interval[1]
            for interval, truth in zip(intervals, (MTTF, MTTR, cv), strict=True)
        ]
    return (held / trials).tolist()
