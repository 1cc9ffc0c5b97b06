"""The thesis's approximations: `two_state`, `three_state` and `lumped`."""
