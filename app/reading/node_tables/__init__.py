"""Tables of nodes, in the words that people use."""

from app.reading.node_tables.headers import score_header
from app.reading.node_tables.rows import read_node_table

__all__ = ["read_node_table", "score_header"]
