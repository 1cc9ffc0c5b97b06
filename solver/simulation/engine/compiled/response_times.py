"""What a least_time balancer remembers of each node: T, in milliseconds, in its score T (n + 1) / w.

nginx 1.31 (ngx_http_upstream_least_time_module.c) keeps a moving average in whole milliseconds. Traefik 3.7
(loadbalancer/leasttime) keeps the mean of the latest times. Neither counts a try that failed.
"""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.layout import RECENT_TIMES, LoopState
from solver.simulation.engine.compiled.machine import entry

_NGINX_GAIN = 0.05
# In milliseconds. nginx raises an average to the next step, so that similar nodes tie, and caps it.
_NGINX_STEP, _NGINX_CAP = 20, 5_000


@inlined
def remember_time(state: LoopState, stage: np.record, which: int, time: float) -> None:
    """A try over link `which` has just succeeded after that time."""
    link, now, taken = entry(state.links, which), state.run[0].now, time * stage.milliseconds
    if stage.ages_times:
        clock = now * stage.milliseconds % 1
        taken = -np.floor(clock - taken)  # nginx subtracts two readings of a clock of whole milliseconds.
        blended = np.floor(0.5 + _NGINX_GAIN * taken + (1 - _NGINX_GAIN) * link.average)
        link.average = blended if link.average else taken
        link.time = aged_time(stage, link, whole_seconds(stage, now))
    else:
        place = (stage.first_time + which - stage.first_link) * RECENT_TIMES + link.samples % RECENT_TIMES
        link.total += np.floor(taken) - state.recent_times[place]
        state.recent_times[place] = np.floor(taken)
        link.samples += 1
        link.time = link.total / min(link.samples, RECENT_TIMES)


@inlined
def whole_seconds(stage: np.record, now: float) -> float:
    return np.floor(now * stage.milliseconds / 1000)


@inlined
def aged_time(stage: np.record, link: np.record, second: float) -> float:
    """nginx's T. It halves the average for each fail_timeout in which the node has not been chosen."""
    average = int(min(link.average, 1e18))
    if second - link.checked > stage.fail_timeout:
        average >>= int(min((second - link.checked) / (stage.fail_timeout + 1), 62.0))
    return float(_NGINX_CAP if average > _NGINX_CAP else average + _NGINX_STEP - average % _NGINX_STEP)


@inlined
def note_choice(stage: np.record, link: np.record, now: float) -> None:
    """Under nginx, being chosen ends the halving."""
    second = whole_seconds(stage, now)
    if second - link.checked > stage.fail_timeout:
        link.checked = second
        link.time = aged_time(stage, link, second)
