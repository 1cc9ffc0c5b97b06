"""Are the stated figures true, and is the recommendation best, on real nginx, HAProxy, Envoy and Traefik?

Each runs the exported configurations on loopback, in front of backends that sleep. Every set-up of a pool
gets the same jobs and outages, at the same time. See benchmarks/testbed for the parts.
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.testbed.checks import Result, checks
from benchmarks.testbed.intervals import figures
from benchmarks.testbed.plot import draw
from benchmarks.testbed.pools import POOLS
from benchmarks.testbed.run import measure
from benchmarks.testbed.setups import set_ups
from benchmarks.testbed.workload import CYCLE
from tests.app.balancers.programs import installed

_PLOT = Path(__file__).parents[1] / "docs" / "images" / "live.png"
# Three stated figures, and the mean and the loss against the recommendation's.
_CHECKS_OF_A_SET_UP = 5


def cell(result, figure, scale, digits):
    stated, measured = result.set_up.stated[figure], result.measured[figure]
    if not (stated or measured.value):
        return "0 / 0"
    stated, value, low, high = (
        f"{max(each, 0) * scale:.{digits}f}" for each in (stated, measured.value, *measured.interval)
    )
    return f"{stated} / {value} ({low} to {high}){'' if result.agrees(figure) else ' (miss)'}"


def print_table(results):
    print("Each figure is stated / measured (95% interval). The recommendations are in bold.\n")
    print("| Pool | Balancer | Rule, weights | Mean (ms) | p99 (ms) | Lost (%) |")
    print("|---|---|---|---|---|---|")
    for each in results:
        set_up = each.set_up
        weights = ":".join(map(str, set_up.weights))
        label = f"**{set_up.label}: {weights}**" if set_up.is_recommended else set_up.label
        cells = cell(each, "mean", 1e3, 0), cell(each, "p99", 1e3, 0), cell(each, "loss", 100, 2)
        print("|", " | ".join([set_up.pool.name, set_up.balancer, label, *cells]), "|")
    print()


def report(chosen, run, plot):
    """Whether every check holds."""
    risk = 0.05 / (_CHECKS_OF_A_SET_UP * len(chosen))
    pairs = zip(chosen, run.samples, strict=True)
    results = [Result(each, figures(sample), figures(sample, risk)) for each, sample in pairs]
    print_table(results)
    found = list(checks(results, run))
    for check in found:
        print(f"- {'FAILS' if check.misses else 'Holds'}: {check.claim}.")
        for line in (*(f"Miss: {miss}" for miss in check.misses), *check.remarks):
            print(f"  - {line}")
    draw(results, plot)
    return not any(check.misses for check in found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=8 * CYCLE, help=f"of load; a multiple of {CYCLE}")
    parser.add_argument("--seed", type=int, default=0, help="of the jobs and outages")
    parser.add_argument("--pools", nargs="+", choices=POOLS, default=list(POOLS))
    parser.add_argument("--plot", type=Path, default=_PLOT, help="where to draw")
    parser.add_argument(
        "--real-time", action="store_true", help="take precedence while measuring (Linux, root)"
    )
    options = parser.parse_args()
    if options.seconds <= 0 or options.seconds % CYCLE:
        parser.error(f"--seconds must be a positive multiple of {CYCLE}")
    if not options.plot.parent.is_dir():
        parser.error(f"there is no folder {options.plot.parent}")
    pools = [POOLS[name]() for name in options.pools]
    if missing := sorted({program for pool in pools for program in pool.programs if not installed(program)}):
        parser.error(f"install {' and '.join(missing)} first")
    chosen = [each for pool in pools for program in pool.programs for each in set_ups(pool, program)]
    if options.real_time:
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    print(f"Loading {len(chosen)} set-ups for {options.seconds} s.", file=sys.stderr)
    run = measure(chosen, options.seconds, options.seed)
    if options.real_time:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    sys.exit(not report(chosen, run, options.plot))


if __name__ == "__main__":
    main()
