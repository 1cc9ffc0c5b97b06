"""The default of each option that several questions share. Signatures and option lists all read these."""

DEFAULT_METHOD = "auto"
# The relative error that an approximate analysis aims for.
DEFAULT_TOLERANCE = 1e-3
# The half-width of a simulation's 95% interval to aim for, as a share of the mean.
DEFAULT_PRECISION = 0.01
DEFAULT_SEED = 0
