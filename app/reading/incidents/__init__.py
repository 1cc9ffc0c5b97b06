"""Failure figures from an incident log. The readers load on first use, since most questions have no log."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from app.reading.dates import DateOrder
from app.reading.incidents.intervals import Window

if TYPE_CHECKING:
    from app.reading.incidents.estimation import Estimate, estimate
    from app.reading.incidents.figures import NodeEstimate

__all__ = ["DateOrder", "Estimate", "NodeEstimate", "Window", "estimate"]

_MODULES = {"Estimate": "estimation", "estimate": "estimation", "NodeEstimate": "figures"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
