"""The search on the analysis of solver/balanced, which needs no simulation and so no compiling."""
