"""A system's figures from the metrics that Prometheus holds."""
