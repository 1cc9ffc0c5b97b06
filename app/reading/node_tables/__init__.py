"""Tables of nodes, in the words that people use."""
