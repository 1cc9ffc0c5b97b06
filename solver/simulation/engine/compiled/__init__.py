"""The event loop. All but `layout` import Numba, so they are loaded only when a run starts."""
