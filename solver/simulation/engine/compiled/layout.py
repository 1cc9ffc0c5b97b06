"""The arrays that the event loop works on, and the codes in them."""

from typing import NamedTuple

import numpy as np

NOWHERE = -1
UNLIMITED = 2**62
# How far down its queue a balancer looks for a job that has not tried the nodes that are free.
LOOK_AHEAD = 32
# How many jobs' random numbers are drawn at once, and how many response times are counted at once.
BATCH = 32
# How many response times Traefik's least_time averages.
RECENT_TIMES = 100
# In `numbers`, a straight piece of a slowdown curve is its first number of jobs, its intercept and its slope.
SEGMENT_SIZE = 3

# Why `advance` returned.
STEP_ENDED, PAUSED, NEEDS_ROOM, NEEDS_SLOTS = range(4)
# How a balancer finds a node: by one weighted draw or several, by looking at all, or from a ranking.
ONE_DRAW, TWO_DRAWS, SCAN, RANKING = range(4)
# What it compares, with n jobs in flight, weight w and a remembered response time T: nothing, T (n + 1) / w,
# n / w, HAProxy's (n + 1) / w, or w if a server is free. Under the first three, tied nodes take turns.
NO_SCORE, TIME_PER_WEIGHT, JOBS_PER_WEIGHT, IDLE_FIRST, FREE_SERVER = range(5)
# Which nodes have weight: eligible ones with a weight of their own, standbys, or those that accept when down.
WEIGHTED, STANDBYS, LAST_RESORT = range(3)
LOSS_CAUSES = ("no_eligible_node", "queue_limit", "failure", "undetected_outage", "timeout", "quota")
NO_ELIGIBLE_NODE, QUEUE_LIMIT, FAILURE, UNDETECTED_OUTAGE, TIMEOUT, QUOTA = range(len(LOSS_CAUSES))

# A curve of time against hazard has 64 knots for each doubling of the hazard, from 2^-16 to 2^6. A hazard's
# knot is then the leading bits of its floating-point form.
CURVE, EXPONENTIAL = -1, 0
KNOT_SHIFT, FIRST_KNOT, KNOTS = 52 - 6, (1023 - 16) * 64, 22 * 64 + 1


def _record(
    *,
    real: str = "",
    whole: str = "",
    streams: str = "",
    small: str = "",
    flags: str = "",
    **nested: np.dtype,
) -> np.dtype:
    kinds = ((real, "f8"), (whole, "i8"), (streams, "u8"), (small, "i4"), (flags, "?"))
    plain = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype([*nested.items(), *plain], align=True)


# `size` is EXPONENTIAL, CURVE, or the number of equally likely times. They start at `first` in `numbers`.
DURATION = _record(real="mean", whole="first size")
# A time with bits b falls in bin `(b >> shift) - lowest`, or in the nearer end bin.
BINS = _record(whole="shift lowest size")
# A clock that counts the time skipped: `skipped` when the step began, and `rate` more for each unit since.
LAG = _record(real="skipped rate")
# The working clock of a node whose speed varies: it showed `reading` at the time `read_at`, and runs
# `slowdown` times more slowly than time. `segment` is the piece of its curve that it last used.
CLOCK = _record(real="reading read_at slowdown spell_speed", whole="segment")
# A token bucket, which held `tokens` at the time `filled_at`. A `rate` of 0 means that there is no quota.
BUCKET = _record(real="rate size tokens filled_at")

# Tallies cover one step. `job_time` is the integral over time of the jobs present. `served` includes jobs
# that the balancer had given up on, and `completed` does not. `overflowed` counts every try that was refused,
# and `over_quota` those among them that found no token.
NODE_TALLY = _record(
    real="arrived overflowed over_quota dropped served completed response_time job_time job_time_squared "
    "emptied"
)
STAGE_TALLY = _record(real="offered completed response_time")
RUN_TALLY = _record(real="entered completed response_time " + " ".join(LOSS_CAUSES))

# A job's time so far is `earlier` (other visits), `before` (other tries, and the balancer's queue) and
# `waited` (this node's queue), and the time `since` it came to where it is.
_AGE = "earlier before waited"
# In a queue one record may stand for `copies` jobs. `behind` is the next record in its queue or list.
# `work` is its service time over the mean, or 0 if that has yet to be drawn. A record that `is_doomed` is
# at no node: it is the balancer's wait for a try that is sure to time out.
JOB = _record(
    real=f"{_AGE} since work",
    streams="stream",
    whole="copies",
    small="behind timer node link stage tries loss_cause",
    flags="is_wanted is_abandoned is_doomed in_service from_backlog",
)
# After the real nodes come the queues of first_free balancers, as nodes with no servers.
# Services are timed on a working clock, which is `paused` behind the run's and stands at `stopped_at` during
# an outage. `weight` is what the balancer uses now, and `last_resort` what it uses with no node eligible:
# negative if the node takes no jobs then. `failures` are the tries that have failed in its present outage.
# A node whose `speed_varies` uses `clock` instead. One that `is_unlimited` serves every job at once, and its
# heap must grow when `busy` reaches `slot_limit`. A node has emptied if no job waits and at most `calm_level`
# are present. At one that `is_swamped`, every new try will time out.
NODE = _record(
    tally=NODE_TALLY,
    clock=CLOCK,
    bucket=BUCKET,
    service=DURATION,
    queue_lag=LAG,
    service_lag=LAG,
    latest=_record(real=_AGE, whole="link", flags="is_wanted"),
    real="changed_at paused stopped_at weight own_weight last_resort hidden_weight offered_mark "
    "detection_delay ejected_until gap_owed",
    whole="present busy servers limit calm_level first_slot slot_limit head tail stage outages key "
    "next_awake failures",
    flags="eligible seen_down stopped is_fluid may_empty has_filled is_awake speed_varies is_unlimited "
    "is_swamped "
    "accepts_when_down eligible_when_down serves_when_down drops_served drops_waiting",
)
# `key` is the exclusive or of the keys of the nodes seen down, and `row` the table's row for it.
# `milliseconds` is the length of the time unit, and `fail_timeout` is in seconds.
STAGE = _record(
    tally=STAGE_TALLY,
    ejection=_record(real="pause tick", whole="failures"),
    real="detection_delay check_interval timeout offered_clock milliseconds fail_timeout",
    whole="choice score draws retries first_node nodes leaves tree balancers first_link first_rank "
    "first_queue first_time tier weighted standbys candidates key row first_row rows "
    "first_row_weight first_onward onward",
    flags="distinct takes_neighbour ages_times keeps_order goes_back is_least_request is_even counts_jobs",
)
# What one balancer knows of one node. `credit` is round robin's, or in a ranking the node's next turn.
# `time` is least_time's T. nginx finds it from `average` and the second in which the node was last `checked`,
# and a balancer's first link has the second at which it last did so. Traefik finds it from a `total`.
LINK = _record(real="credit time average checked aged_at total", whole="in_flight servers score samples")
# A cause of outages has a `speed` of 0, and a cause of slow spells has the node's speed during them.
CAUSE = _record(
    repair=DURATION,
    real="time_up first_outage speed",
    streams="stream",
    whole="first_covered covers failures",
    flags="active is_slow",
)
# `expected` is the mean number of arrivals in the cycle before the period's `start`.
PERIOD = _record(real="start expected rate")
# What `shortcut` has drawn for the coming jobs. The run has used `drawn` of them, and `first` and `second`
# hold good up to `placed`. Apart from those, the run's last `binned` response times wait in `bins`.
_IN_A_BATCH = _record(real="gap chance hazard", whole="first second bins", streams="stream choice")
BATCHED = np.dtype([(name, _IN_A_BATCH[name], BATCH) for name in _IN_A_BATCH.names or ()], align=True)
SLOT = _record(real="due", whole="job")
ENTRY = _record(real="time", whole="owner")
# Entry 0 of a tournament has only a `turn`, and the others have an `order` in its place.
RANK = _record(real="turn", whole="score order owner")
# Each simulated moment of a step stands for `pace` real ones, and each job counts `weight` times.
# Arrivals are `steady_gap` apart on average, or if that is 0 cycle from `first_period` to `last_period`.
RUN = _record(
    tally=RUN_TALLY,
    bins=BINS,
    node_bins=BINS,
    real="now step_start step_end weight next_arrival gap steady_gap cycle_start expected",
    streams="arrivals spare",
    whole="pace work first_period last_period period entrances free_job jobs_used jobs_held headroom "
    "pending last_pending awake timers orders drawn placed binned",
    flags="wants_jobs is_new_pace is_new_rate has_shortcut has_fluid needs_slots",
)


class LoopState(NamedTuple):
    """A system, and where its run has got to."""

    run: np.ndarray
    """One record."""
    nodes: np.ndarray
    stages: np.ndarray
    causes: np.ndarray
    links: np.ndarray
    recent_times: np.ndarray
    """Under Traefik's least_time, a ring of `RECENT_TIMES` response times for each link."""
    periods: np.ndarray
    numbers: np.ndarray
    """Fixed tables: cumulative chances of entrances and transfers, rows' weights, durations and curves."""
    indices: np.ndarray
    """Fixed tables: the entrances' and transfers' stages, rows' keys, and the nodes that causes stop."""
    trees: np.ndarray
    """For each stage, a binary tree of weights: entry i is the sum of entries 2i and 2i + 1."""
    ranks: np.ndarray
    """For each balancer that ranks its nodes, a tournament tree. Entry 0 holds the present turn."""
    slots: np.ndarray
    """For each node, a heap of its jobs in service, soonest due first."""
    completions: np.ndarray
    """A calendar of each node's next completion: a tournament tree, with the soonest at index 1."""
    switches: np.ndarray
    """A calendar of each cause's next failure or repair, and then of each node's detection."""
    orders: np.ndarray
    """Entries of `switches` to carry out at once, last first."""
    jobs: np.ndarray
    tried: np.ndarray
    """Jobs by tries: the nodes."""
    timers: np.ndarray
    """A heap of the tries' deadlines."""
    batch: np.ndarray
    """One record."""
    counts: np.ndarray
    """The histogram of response times, followed by each node's."""
