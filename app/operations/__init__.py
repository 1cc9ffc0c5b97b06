"""The questions that the product answers. The API and the command line both call these."""

from app.operations import analysis, balancers, files, fleets
from app.operations.base import Answer, Context, Document, Operation, as_document, render
from app.operations.files import read_incidents

OPERATIONS = {
    each.name: each for family in (analysis, balancers, fleets, files) for each in family.OPERATIONS
}

__all__ = [
    "OPERATIONS",
    "Answer",
    "Context",
    "Document",
    "Operation",
    "as_document",
    "read_incidents",
    "render",
]
