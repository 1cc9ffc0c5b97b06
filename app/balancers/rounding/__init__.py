"""Whole-number weights that a balancer can hold, and that keep the failover and the limits of the best ones.

Small weights matter more than their size suggests. (1, 6e-9, 5e-9) means "the first node alone, and while
it is down the others at 6 to 5". No one rounding suits every pool, so `candidates` makes many, `mismatch`
ranks them without solving anything, and `choice` evaluates the likeliest.
"""
