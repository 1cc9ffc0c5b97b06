"""Thornley's finding: independent negative customers tuned to the right mean still miss the distribution.

One processor loses the job in service when it breaks down. That is imitated by negative customers that
come while it is up, while it is down, or always, at the rate that gives the same mean number of jobs.

Run from the repository root: python -m examples.queues.negative_customers
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from solver.queues import MultiprocessorQueue, QueueReport, solve_queue

SYNCHRONISED = MultiprocessorQueue(
    processors=1, arrival_rate=1.5, service_rate=2, failure_rate=0.2, repair_rate=0.8, queue_limit=10
)
# Whether negative customers come while the processor is (down, up).
IMITATIONS = {"while up": (0, 1), "while down": (1, 0), "always": (1, 1)}


def imitate(when: tuple[int, int], rate: float) -> QueueReport:
    rates = tuple(rate * each for each in when)
    return solve_queue(replace(SYNCHRONISED, breakdown_removes="none", negative_rates=rates))


def matching_rate(when: tuple[int, int], mean_jobs: float) -> float:
    return brentq(lambda rate: imitate(when, rate).mean_jobs - mean_jobs, 0, 100, xtol=1e-12)


def row(name: str, rate: str, report: QueueReport, truth: QueueReport) -> str:
    joint = np.array(report.joint_distribution)
    misplaced = np.abs(joint - truth.joint_distribution).sum() / 2
    figures = (report.mean_jobs, joint[0].sum(), joint[-1].sum(), joint[0, 0], misplaced)
    return f"| {name} | {rate} | {' | '.join(f'{figure:.4f}' for figure in figures)} |"


def main() -> None:
    truth = solve_queue(SYNCHRONISED)
    print("| Jobs are removed | Rate | Mean jobs | Empty | Full | Empty and down | Probability misplaced |")
    print("|---|---|---|---|---|---|---|")
    print(row("at each breakdown", "", truth, truth))
    for name, when in IMITATIONS.items():
        rate = matching_rate(when, truth.mean_jobs)
        print(row(f"independently, {name}", f"{rate:.3f}", imitate(when, rate), truth))


if __name__ == "__main__":
    main()
