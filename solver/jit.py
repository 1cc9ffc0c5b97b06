"""How the simulator and the network equations are compiled.

This file extends classes that are internal to Numba, so pyproject.toml bounds its version.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files, where one that is damaged counts as absent and is written again.

    Numba itself raises on a file that a crash or a full disk has cut short, and would run machine code
    with a changed byte in it. So each entry carries a digest, and its key, since two processes that
    save at once may choose the same file for different entries.
    """

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling damaged bytes can raise anything.
            saved_key, digest, pickled = super().load(key)  # type: ignore[no-untyped-call]
            if saved_key == key and hashlib.sha256(pickled).digest() == digest:
                return pickle.loads(pickled)
        return None

    def save(self, key: Any, data: Any) -> None:
        pickled = self._dump(data)  # type: ignore[no-untyped-call]
        with suppress(OSError, ValueError):  # A full disk costs only the next compilation.
            super().save(key, (key, hashlib.sha256(pickled).digest(), pickled))  # type: ignore[no-untyped-call]

    def _load_index(self) -> Any:
        with suppress(Exception):
            return dict(super()._load_index())  # type: ignore[no-untyped-call]
        return {}


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        self._cache_file.__class__ = _CheckedFiles


class _LinkOnlyLibrary(JITCodeLibrary):
    """Holds code that is only ever inlined, so it is not turned into machine code.

    Numba would do that for every function, each time with all that the function calls. None of that code
    would ever run, and it takes a third of the time to compile.
    """

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """With no machine code, there is no address at which to store the function's environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkOnlyLibrary(codegen, function.__qualname__)  # type: ignore[no-untyped-call]
        return super().compile_extra(function)  # type: ignore[no-untyped-call]


def inlined(function: Function) -> Function:
    """For a function that only compiled code calls."""
    # Such a function allocates nothing, so it is spared the counting of references to its arrays.
    # An entry point must count them, or it would never let go of its random generator.
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(pipeline_class=_LinkOnlyCompiler, **options)(function))


def entry_point(function: Function) -> Function:
    """For a function that Python calls. It is cached on disk if Numba finds somewhere to write."""
    # Numba notices changes only to the function's own file. The cache is named after the function,
    # so the name takes in its whole folder, which must hold all that the compiled code reads.
    folder = Path(function.__code__.co_filename).parent
    sources = b"".join(path.read_bytes() for path in [Path(__file__), *sorted(folder.glob("*.py"))])
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # There is nowhere to write.
        compiled._cache = _CheckedCache(function)
    return cast(Function, compiled)
