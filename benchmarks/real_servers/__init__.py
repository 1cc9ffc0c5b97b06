"""The servers of benchmarks/real_server_study.py. Each pauses for the time in its path, and then computes."""
