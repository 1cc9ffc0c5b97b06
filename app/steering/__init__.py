"""Steering a running balancer: observe, estimate, decide, apply.

`observation` turns readings into windows, `estimation` turns windows into speeds and traffic, and `decision`
turns those into weights. None of the three reads a clock or touches the outside, so a simulator can drive
them. `controller` joins them to a live pool, and `custody` remembers the user's own weights.
"""
