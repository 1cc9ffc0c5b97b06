"""One system from a main file, a balancer's configuration and a request log."""

from collections.abc import Iterator
from contextlib import contextmanager

from solver.errors import ApportionError


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Puts the name of a side file before any refusal of it."""
    try:
        yield
    except ApportionError as refusal:
        raise type(refusal)(f"{file}: {refusal.detail}", **refusal.facts) from None
