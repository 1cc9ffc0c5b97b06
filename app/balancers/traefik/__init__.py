"""Traefik: a service of its file provider, in YAML or TOML."""
