"""What benchmarks/live.py needs to put real balancers under load."""
