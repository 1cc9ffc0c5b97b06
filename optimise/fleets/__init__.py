"""Which fleet, at which weights, meets a target at the least cost? `course.cheapest` is the way in."""
