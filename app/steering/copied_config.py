"""A balancer with no runtime API: it loads a copy of the user's configuration, when their command says so."""

import shlex
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from app.balancers.formats import target_of
from app.balancers.live import NodeReading, PoolReading
from app.reading.text import quoted
from app.steering.files import WatchedFile, read_text, replace_text
from app.steering.scraped import ScrapedCounts
from solver.errors import ApportionError, Invalid, Unsupported

_COMMAND_TIMEOUT_SECONDS = 60
# nginx wins a failed server's weight back by 1 a job, so large weights recover slowly.
_HIGHEST_WEIGHTS = {"nginx": 100}
_HIGHEST_WEIGHT = 1_000


class CopiedConfig:
    """Args:
    config: The user's file, which is only read. A change to it is carried into the copy.
    copy: The file that the balancer loads.
    command: What to run after each change to the copy, split as a shell would split it.
    """

    is_sampled = False

    def __init__(self, config: WatchedFile, copy: Path, command: str | None, counts: ScrapedCounts) -> None:
        self._config, self._copy, self._counts = config, WatchedFile(copy.resolve(), config.name), counts
        self._command = _words(command) if command else None
        pool = config.pool()
        if self._copy.path == config.path.resolve():
            raise Invalid("write must name another file than config, which is never changed.", field="write")
        if not pool.uses_weights or pool.is_sticky:
            raise Unsupported(
                f"The rule of {quoted(pool.name)} ignores weights, or keeps each client on one node, so "
                "it cannot be steered."
            )
        self.title, self.identity = (
            f"{target_of(pool.format).title} pool {pool.name}",
            f"file {self._copy.path}",
        )
        self.weight_range = 1, min(pool.highest_weight, _HIGHEST_WEIGHTS.get(pool.format, _HIGHEST_WEIGHT))
        config.check_editable()

    def read(self) -> PoolReading:
        pool, in_copy = self._config.pool(), self._weights_in_copy()
        nodes = tuple(
            NodeReading(
                server.name,
                (in_copy or {}).get(server.name, server.weight),
                "up" if server.state == "active" else server.state,
                address=server.address,
                configured_weight=server.weight,
            )
            for server in pool.servers
        )
        trouble = None
        try:
            nodes = self._counts.added_to(nodes)
        except ApportionError as failure:
            trouble = failure.detail
        balancer = target_of(pool.format).variant or "nginx"
        return PoolReading(
            nodes, balancer, pool.dispatch, trouble=trouble, is_copy=True, needs_write=in_copy is None
        )

    def write(self, weights: Mapping[str, float]) -> None:
        path = self._copy.path
        earlier = read_text(path) if path.exists() else None
        text = self._config.with_weights({**(self._weights_in_copy() or {}), **weights})
        replace_text(path, text, like=self._config.path)
        try:
            self._load()
        except Invalid:
            # The balancer still runs on the earlier copy, and must be able to start from it.
            if earlier is None:
                path.unlink()
            else:
                replace_text(path, earlier)
            raise

    def _weights_in_copy(self) -> dict[str, float] | None:
        """None unless the copy is the user's present file with only its weights changed."""
        with suppress(ApportionError):
            weights = {server.name: server.weight for server in self._copy.pool().servers}
            if self._config.with_weights(weights) == self._copy.text:
                return weights
        return None

    def _load(self) -> None:
        if self._command is None:
            return
        program = quoted(Path(self._command[0]).name)
        try:
            # It has a session of its own, so that Ctrl-C cannot cut a reload short.
            status = subprocess.run(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=2,
                timeout=_COMMAND_TIMEOUT_SECONDS,
                start_new_session=True,
                check=False,
            ).returncode
        except subprocess.TimeoutExpired:
            raise Invalid(f"The command {program} did not end within {_COMMAND_TIMEOUT_SECONDS} s.") from None
        except OSError as failure:
            raise Invalid(f"The command {program} cannot be run: {failure.strerror}.") from None
        if status:
            raise Invalid(f"The command {program} ended with status {status}.")


def _words(command: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError as failure:
        raise Invalid(f"The option run cannot be split into words: {failure}.", field="run") from None
    if not words or not shutil.which(words[0]):
        raise Invalid(
            f"The option run names no program that can be found: {quoted(''.join(words[:1]))}.", field="run"
        )
    return words
