"""HAProxy: a `backend`."""
