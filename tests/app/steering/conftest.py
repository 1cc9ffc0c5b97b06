from contextlib import ExitStack, closing

import pytest

from tests.app.steering.fleet import Fleet, Haproxy


@pytest.fixture
def fleet():
    with closing(Fleet(a=1, b=2, c=4)) as made:
        yield made


@pytest.fixture
def haproxy(fleet):
    """Not yet started."""
    with ExitStack() as stack:
        yield Haproxy(fleet, stack)
