"""The operations that write a balancer's configuration."""

from dataclasses import replace

import app.export
import app.reading.incidents
from app.export import Export
from app.operations.analysis import best_report
from app.operations.base import Context, Operation, chosen
from app.operations.files import given_system
from app.options.balancers import ExportOptions


def export(data: bytes, options: ExportOptions, context: Context) -> Export:
    """Write the best weights as a balancer's configuration."""
    system, warnings = given_system(data, options, context)
    app.export.check_exportable(system, format=options.format, name=options.name)
    report = best_report(system, options, context)
    return app.export.export(
        system,
        replace(report, warnings=[*warnings, *report.warnings]),
        **chosen(options, "format", "name", "method", "tolerance"),
        progress=context.progress,
    )


OPERATIONS = (Operation("export", ExportOptions, export),)
