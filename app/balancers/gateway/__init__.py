"""Gateway API: the `backendRefs` of one rule of an HTTPRoute."""
