"""Envoy: a cluster, and the route that leads to it."""
