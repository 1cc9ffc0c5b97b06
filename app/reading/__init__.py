"""Users' files: systems in JSON, YAML or CSV, and incident logs."""

from app.reading.canonical import system_document
from app.reading.systems import Reading, read_system

__all__ = ["Reading", "read_system", "system_document"]
