"""An accelerator for the engine: it samples rare outages apart, and skips time where queues have settled."""
