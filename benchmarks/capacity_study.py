"""How well `fit` finds the capacity of hidden pools of slots, shared processors and batches.

The truth comes from the tests' own simulator. Each pool is logged at a load from 0.3 to 0.7, under one of
four rules. `--form ingress` gives every log whole-second times.
"""

import argparse

from tests.app.reading.requests import hidden, sharing

# As shares of the pools: those whose range must hold the truth, and whose capacity must be within CLOSE.
HELD, NEAR = 36 / 40, 30 / 40
CLOSE, TOO_HIGH = 0.15, 0.2


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1_000)
    parser.add_argument("--pools", type=int, default=40)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--form", choices=hidden.WRITERS)
    given = parser.parse_args()
    print("pool  truth     rule               shape        load  kinds  written  range         fitted as")
    pools, nodes = [], []
    for number in range(given.first, given.first + given.pools):
        family, machines, rule, shape, load = sharing.hidden_system(number)
        data, form = sharing.hidden_log(number, given.requests, given.form)
        answer = hidden.ask("fit", data, log_format=hidden.format_option(form))
        truth = {hidden.address(at): machine.capacity for at, machine in enumerate(machines)}
        written, low, high = (figure / sum(truth.values()) for figure in sharing.capacities(answer))
        pools.append((written, low, high))
        checks = answer["check"]["nodes"]
        for node in checks:
            figures = sharing.capacities({"check": {"nodes": [node]}})
            nodes.append(tuple(figure / truth[node["name"]] for figure in figures))
        kinds = len({node.get("kind", node["name"]) for node in checks})
        found = sorted({f"{node['model']} ({node['capacity_basis']})" for node in checks})
        print(
            f"{number:4}  {family:8}  {rule:17}  {shape:11}  {load:.2f}  {kinds:2}/{len(set(machines))}  "
            f"{written - 1:+7.0%}  {low:4.2f} to {high:4.2f}  {', '.join(found)}",
            flush=True,
        )
    summary("Nodes", nodes)
    return summary("Pools", pools)


def summary(title: str, ratios: list[tuple[float, ...]]) -> bool:
    held = sum(low <= 1 <= high for _, low, high in ratios)
    near = sum(abs(written - 1) <= CLOSE for written, _, _ in ratios)
    highest = max(written for written, _, _ in ratios) - 1
    print(
        f"{title}: of {len(ratios)}, the range holds the truth in {held}, and the written capacity is within "
        f"{CLOSE:.0%} in {near}. It is at most {highest:+.1%} out."
    )
    return held >= HELD * len(ratios) and near >= NEAR * len(ratios) and highest <= TOO_HIGH


if __name__ == "__main__":
    raise SystemExit(not main())
