"""Answers in the forms that other programs take: balancer configurations and spreadsheets."""

from app.export.configuration import Export, Format, check_exportable, export

__all__ = ["Export", "Format", "check_exportable", "export"]
