"""The event loop, the arrays that it works on, and one plain run of it. It imports no other folder here."""
