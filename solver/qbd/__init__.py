"""Matrix methods for quasi-birth-death processes. Nothing here knows about routing."""
