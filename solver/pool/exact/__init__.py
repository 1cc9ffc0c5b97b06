"""The method `exact`: every configuration of the other nodes is a phase."""
