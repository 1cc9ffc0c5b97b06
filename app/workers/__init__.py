"""Where solving happens: warm processes that can be killed one at a time, and optionally a Dask cluster.

The standard pools and Pebble share one channel among their workers, which a killed worker can leave
locked, and carry no progress. Here each worker has a pipe of its own.
"""
