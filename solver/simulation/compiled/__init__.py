"""The event loop. Importing any module here imports Numba, so that is put off until a run starts."""
