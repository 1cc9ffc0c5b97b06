"""How well a fitted system predicts: hidden pools at weights that their logs never saw, and public traces.

The truth comes from the tests' own simulator. `--form ingress` gives every log whole-second times.
`--traces` names a folder of CSV files with TIMESTAMP and GeneratedTokens, as in the Azure Public Dataset.
"""

import argparse
from pathlib import Path

import numpy as np

from tests.app.reading.requests import hidden

LOGGED, TRUE = 30_000, 300_000


def hidden_pools(numbers: range, form: str | None) -> bool:
    print("pool  format    rule               shape        check  at new weights  warned")
    good = True
    for number in numbers:
        pool, its_form, _, _ = hidden.hidden_case(number)
        answer, error = hidden.error_at_new_weights(number, LOGGED, TRUE, form)
        check, why = answer["check"], hidden.doubts(answer["warnings"])
        gap = (check["fitted"]["mean_response_time"] or np.nan) / check["log"]["mean_response_time"] - 1
        good &= abs(error) <= 0.1 or bool(why)
        case = f"{number:4}  {form or its_form:8}  {pool.rule:17}  {pool.shape:11}"
        print(f"{case}  {gap:+5.0%}  {error:+14.1%}  {', '.join(why)}")
    return good


def traces(folder: Path) -> bool:
    print("\ntrace                              servers  load  periods   mean    p99")
    good = True
    for path in sorted(folder.glob("*.csv")):
        for servers, load in ((8, 0.3), (8, 0.6), (1, 0.3), (1, 0.6)):
            periods, mean, p99 = hidden.against_replay(path, servers, load, replays=20)
            good &= servers == 1 or (abs(mean) <= 0.15 and abs(p99) <= 0.25)
            print(f"{path.name:33}  {servers:7}  {load:4}  {periods:7}  {mean:+5.1%}  {p99:+5.1%}")
    return good


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--pools", type=int, default=20)
    parser.add_argument("--form", choices=hidden.WRITERS)
    parser.add_argument("--traces", type=Path)
    given = parser.parse_args()
    passed = hidden_pools(range(given.first, given.first + given.pools), given.form)
    raise SystemExit(not ((not given.traces or traces(given.traces)) and passed))
