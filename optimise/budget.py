"""The earlier place of `bounded_report`."""

from optimise.reporting import bounded_report

__all__ = ["bounded_report"]
