"""Warnings of what a request log cannot show, or shows that a system cannot describe."""

import math
from collections import defaultdict
from collections.abc import Mapping

from app.reading.requests.measuring import FEWEST_FOR_SERVERS, Measurement
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.profile import MOST_PERIODS
from app.reading.text import listed
from app.reading.units import format_time

# The error in a predicted mean that is worth a warning.
_TOLERANCE = 0.1
_PACED = 0.75

_CUT_SHORT = (
    "Failed requests took much longer than the rest, as timeouts do. service_time is that of the rest, so if "
    "the failed ones held a server, it is too short"
)


def traffic_caveats(measured: Measurement) -> list[str]:
    log, timeline, count = measured.log, measured.timeline, len(measured.log.stamp)
    failed, retried = int(log.failed.sum()), int(log.retried.sum())
    is_rough = timeline.tick >= 1 and timeline.rate * timeline.tick > 1
    found = {
        f"{failed:,} of {count:,} requests failed, or lost their client. They count as arrivals, but not in "
        "service or response times. The system has no such errors: give outages as incidents.": failed,
        f"{retried:,} requests were retried. Each counts as one arrival, at the node of its last "
        f"try.": retried,
        f"The log does not say whether its times are of starts or of ends. They were taken as "
        f"{timeline.stamped_at}s; see the option stamped_at.": not log.stamped_at and measured.has_times,
        f"Silences of {format_time(timeline.closed_gaps, 's')} in all, longer than the rest of the log, were "
        "left out as gaps between logs or wrong dates.": timeline.closed_gaps,
        f"The log's clock ticks every {format_time(timeline.tick, 's')}, so shorter bursts cannot be "
        f"seen.": is_rough,
        f"Only {count:,} requests: the arrival rate may be out by {2 / math.sqrt(count):.0%}, and bursts "
        "may be missed.": 2 / math.sqrt(count) > _TOLERANCE,
        f"The arrivals are burstier than a load_profile (of at most {MOST_PERIODS:,} periods) can show, so "
        "predicted waits may be too short. A shorter log may help: see since and until.": (
            measured.profile.shortfall > _TOLERANCE and count >= FEWEST_FOR_SERVERS
        ),
        f"The arrivals are more even than random ones (their gaps have a cv of {measured.arrival_cv:.2f}), "
        f"as in a paced load test, so predicted waits are too long.": (
            measured.arrival_cv < _PACED and count >= FEWEST_FOR_SERVERS
        ),
    }
    warnings = [warning for warning, applies in found.items() if applies]
    if measured.retired:
        replaced = listed("node", [measured.names[code] for code in measured.retired])
        warnings.append(
            f"Replaced during the log, and so left out: {replaced}. The system has the nodes that took their "
            "places."
        )
    if absent := _absent(measured):
        warnings.append(
            f"Sent nothing for over a tenth of the log: {listed('node', absent)}. The system has every node "
            "there throughout, so if these were added, removed or down, choose a steady stretch with since "
            "and until."
        )
    return warnings


def node_caveats(measured: Measurement, fits: Mapping[int, NodeFit], names: Mapping[int, str]) -> list[str]:
    """`names` are those that the system gives the nodes, or their kinds."""
    remarks: dict[str, list[str]] = defaultdict(list)
    traffic = measured.traffic
    for code, fit in fits.items():
        if fit.remark:
            remarks[fit.remark].append(names[code])
        # Near capacity, an error in the service time is multiplied by 1 / (1 - load) in the wait.
        load = min(traffic[code] / measured.timeline.span / measured.log.sample / fit.node.speed, 0.99)
        servers, cv = fit.parallelism, fit.shape.cv
        waiting = load ** math.sqrt(2 * servers + 2) / (servers * (1 - load)) * (1 + cv**2) / 2
        leverage = 1 + (fit.capacity_basis != "guess") * waiting / (1 + waiting) * (
            1 / (1 - load) + math.sqrt(servers) - 1
        )
        if 2 * max(cv, 0.3) / math.sqrt(fit.sample_size) * leverage > _TOLERANCE:
            remarks[
                "Too few requests, at this load and variability, to predict a mean within a tenth"
            ].append(names[code])
        if fit.overrun > _TOLERANCE / 2:
            remarks[_CUT_SHORT].append(names[code])
        if fit.time_basis == "guess":
            remarks["Every response time is 0, so service_time is a guess: half a millisecond"].append(
                names[code]
            )
    return [
        f"{listed('Node', list(dict.fromkeys(its)))}: {remark[0].lower()}{remark[1:]}."
        for remark, its in remarks.items()
    ]


def _absent(measured: Measurement) -> list[str]:
    """The nodes that were sent nothing in some tenths of the log, though chance would have."""
    successors = set(measured.retired.values())
    return [
        measured.names[code]
        for code in measured.current
        for presence in [measured.presences[code]]
        if (presence.has_long_gap if code in successors else presence.was_long_absent)
    ]
