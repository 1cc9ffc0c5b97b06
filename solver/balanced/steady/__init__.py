"""A pool in one configuration at one arrival rate, under each rule."""
