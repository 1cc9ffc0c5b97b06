"""The rules that every method shares: distributions, arrivals, failures and routing."""
