"""Users' files: systems in JSON, YAML, CSV or workbooks, and logs."""

from app.reading.canonical import format_of, system_document
from app.reading.systems import Reading, read_system

__all__ = ["Reading", "format_of", "read_system", "system_document"]
