"""A node's queue at a cost that does not depend on `servers`: the levels with a free server become one."""
