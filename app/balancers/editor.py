"""What it takes to edit a pool in a user's own file. Each balancer's folder fills in one `Editor`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from app.balancers.config import Config
from app.balancers.source import Edit
from solver.system import Dispatch


@dataclass(frozen=True, kw_only=True)
class Failover:
    """What the pool should have, in seconds. What the file already does as well is left alone."""

    interval: float
    check_timeout: float
    failures: int
    """Active checks, `interval` apart, of which this many in a row must fail."""
    quickens_checks: bool
    """Whether checks that the file has are too slow."""
    health_path: str | None
    failed_jobs: int
    pause: int
    """Passive checks, which leave a node alone for `pause` once `failed_jobs` have failed there."""
    retries: int | None
    timeout: float | None
    """None leaves the file's own."""
    repeats_work: bool
    """Whether the user allows a job that a node may have acted on, even a POST, to be sent again."""
    connect_timeout: float
    version: tuple[int, ...]


class Editor(ABC):
    """Each method gives the edits of the plain text that it takes, and may raise `NoSafeEdit`."""

    def __init__(self, text: str, config: Config) -> None:
        self.text, self.config = text, config

    @abstractmethod
    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        """By position in `config.servers`."""

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        """The rule and whatever it needs; nothing if the file has both."""
        return []

    def failover(self, wanted: Failover) -> list[Edit]:
        """Checks, retries and timeouts that suit the pool's protocol."""
        return []

    def single_posts(self) -> list[Edit]:
        """Stops the retries of a POST that a node may have acted on."""
        return []

    @abstractmethod
    def block(self) -> list[str]:
        """The pool's own lines, with no secret in them."""
