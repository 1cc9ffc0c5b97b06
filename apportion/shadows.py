"""Apportion installs packages with everyday names, which a user's own app.py or solver.py would hide."""

import sys
from importlib.util import find_spec
from pathlib import Path


def refuse_shadows() -> None:
    """Raises `ImportError`, naming the file that stands in the way. That file is not run."""
    home = Path(__file__).resolve().parent.parent
    for name in ("app", "optimise", "solver"):
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = spec.origin if (spec := find_spec(name)) else None
        if origin and Path(origin).resolve().parent != home / name:
            path = Path(origin).parent if Path(origin).name == "__init__.py" else Path(origin)
            raise ImportError(
                f"{path} shadows the package {name!r}, which is part of Apportion. Rename {path.name}, "
                "or run Python from another folder.",
                name=name,
                path=str(path),
            )


refuse_shadows()
