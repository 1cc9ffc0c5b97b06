"""Load balancers: what each can do, and its configuration."""
