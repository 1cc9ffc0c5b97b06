"""The command that redraws the thesis's figures."""

import csv

import pytest

from examples.thesis_figures.__main__ import main
from tests.reference import case


def test_it_draws_figures_with_the_reference_numbers(tmp_path):
    main([str(tmp_path), "--only", "4.3"])
    with (tmp_path / "numbers.csv").open() as file:
        times = {tuple(row[:3]): row[3] for row in csv.reader(file)}
    expected = case("pools", "Thomas fig. 4.3, selective(2)")["mean_response_time"]
    assert float(times["4.3", "selective", "0.5"]) == pytest.approx(expected, rel=1e-5)
    for name in ("figure-4.3", "thesis-pools"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
