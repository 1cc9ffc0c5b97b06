"""Redraws the thesis's figures: a picture of each, two contact sheets, and their numbers as CSV."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from examples.thesis_figures import pipelines, pools
from examples.thesis_figures.plotting import save_numbers, save_picture

SHEETS = {"thesis-pools": pools.FIGURES, "thesis-pipelines": pipelines.FIGURES}
FIGURES = {number: figure for sheet in SHEETS.values() for number, figure in sheet.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.thesis_figures", description=__doc__)
    parser.add_argument("output", type=Path, help="the directory to write to")
    parser.add_argument(
        "--only", nargs="+", choices=FIGURES, default=FIGURES, metavar="FIGURE", help="as in 4.3 6.2"
    )
    options = parser.parse_args(arguments)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.output}: {error.strerror}")
    plots = {}
    for number in options.only:
        with threadpool_limits(1):  # Threads only slow matrices this small.
            plots[number] = FIGURES[number]()
        path = options.output / f"figure-{number}.png"
        save_picture({number: plots[number]}, path, 150)
        print(path, flush=True)
    for name, sheet in SHEETS.items():
        if drawn := {number: plots[number] for number in sheet if number in plots}:
            save_picture(drawn, options.output / f"{name}.png", 80)
    save_numbers(plots, options.output / "numbers.csv")


if __name__ == "__main__":
    main()
