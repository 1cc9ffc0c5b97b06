"""Answers in the forms that other programs take: balancer configurations and spreadsheets."""

from app.balancers.configuration import Export, check_exportable, export
from app.balancers.targets import Format

__all__ = ["Export", "Format", "check_exportable", "export"]
