"""Answers in the forms that other programs take: balancer configurations and spreadsheets."""

from app.export.configuration import Export, check_exportable, export
from app.export.targets import Format

__all__ = ["Export", "Format", "check_exportable", "export"]
