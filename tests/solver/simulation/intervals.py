"""Comparing a simulated figure with a known one."""

import pytest


def assert_within_interval(value, half_width, expected, *, widest):
    """Two half-widths are four standard errors. The interval is checked too: a wide one passes anything.

    `widest` is the largest half-width allowed, as a share of `expected`.
    """
    assert half_width <= widest * expected
    assert value == pytest.approx(expected, abs=2 * half_width)


def assert_mean(report, expected, precision=0.01):
    """`precision` is what the run was asked for."""
    assert report.run.precision_met
    assert_within_interval(report.mean_response_time, report.half_width_95, expected, widest=1.25 * precision)
