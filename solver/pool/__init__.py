"""One pool of parallel nodes: a file a method."""
