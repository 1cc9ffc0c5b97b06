"""One node's queue, solved in the environment that the other nodes make for it."""
