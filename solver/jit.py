"""How the simulator and the network equations are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """For a function that only compiled code calls."""
    # Such a function allocates nothing, so it is spared the counting of references to its arrays.
    # An entry point must count them, or it would never let go of its random generator.
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def entry_point(function: Function) -> Function:
    """For a function that Python calls. It is cached on disk if Numba finds somewhere to write."""
    # Numba notices changes only to the function's own file. The cache is named after the function,
    # so the name takes in its whole family, such as solver/simulation.
    family = Path(__file__).parent / function.__module__.split(".")[1]
    sources = b"".join(path.read_bytes() for path in [Path(__file__), *sorted(family.rglob("*.py"))])
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))
