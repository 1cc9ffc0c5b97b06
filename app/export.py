"""Balancer configurations, under the path by which programs import them."""

from app.balancers.answer import Export, Format
from app.balancers.exporting import check_exportable, export, system_to_optimise, written_system

__all__ = ["Export", "Format", "check_exportable", "export", "system_to_optimise", "written_system"]
