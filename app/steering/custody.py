"""The user's own weights, kept apart from those that steering has set, across reloads and restarts."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from app.balancers.live import NodeReading, PoolReading
from app.steering.files import read_text, replace_text
from solver.errors import Invalid, Unreadable


class Custody:
    """Args:
    record: Where to keep what a restart must know. With None, nothing is kept.
    """

    def __init__(self, record: Path | None = None) -> None:
        self._record = record
        self._found: dict[str, float] = {}
        # For each node that has been steered, the weights that are known not to be the user's. There are two
        # while a change may or may not have reached the balancer.
        self._steered: dict[str, list[float]] = {}
        self._drained: set[str] = set()
        self._generation: str | None = None
        if record is not None and record.exists():
            self._load(record)
        self._saved = self._as_text()

    @property
    def found(self) -> dict[str, float]:
        """The user's weight for each node of the last reading; 0 for one that they drained by its weight."""
        return self._found | dict.fromkeys(self._drained, 0.0)

    def reconcile(self, pool: PoolReading) -> list[str]:
        """Take in the weights now in force. Returns the nodes whose weights someone else has changed."""
        if pool.is_copy:
            self._found = {node.name: node.configured_weight or 0.0 for node in pool.nodes}
            self._steered = {
                name: [weight] for name, weight in pool.weights.items() if weight != self._found[name]
            }
            self._save()
            return []
        is_reloaded, self._generation = pool.generation != self._generation, pool.generation
        present = {node.name for node in pool.nodes}
        self._found = {name: weight for name, weight in self._found.items() if name in present}
        self._steered = {name: weights for name, weights in self._steered.items() if name in present}
        foreign = {node.name for node in pool.nodes if node.weight not in self._steered.get(node.name, ())}
        self._drained = {node.name for node in pool.nodes if node.weight == 0 and node.name in foreign}
        # A file has no reloads to show, but one in which no weight is steering's has been written anew.
        is_rewritten = foreign == present and all(node.configured_weight is None for node in pool.nodes)
        if is_rewritten:
            self._steered = {}
        is_steering, disputed = bool(self._steered), []
        for node in pool.nodes:
            if node.name in self._drained:
                if node.name in self._steered:
                    self._steered[node.name] = []
            elif node.name not in self._steered and not (is_steering and self._is_returning(node)):
                self._found[node.name] = node.weight
            elif node.weight == node.configured_weight and (is_reloaded or node.name in foreign):
                self._found[node.name] = node.weight
                del self._steered[node.name]
            else:
                if (
                    node.name in foreign
                    and self._steered.get(node.name)
                    and node.weight != self._found[node.name]
                ):
                    disputed.append(node.name)
                if is_reloaded and node.configured_weight and node.name in foreign:
                    self._found[node.name] = node.configured_weight
                self._found.setdefault(node.name, node.configured_weight or node.weight)
                self._steered[node.name] = [node.weight]
        self._save()
        return disputed

    def will_set(self, weights: Mapping[str, float], pool: PoolReading) -> None:
        """Call it before the balancer is told, so that no crash can leave weights that are not on record."""
        before = pool.weights
        self._steered |= {name: [before[name], weight] for name, weight in weights.items()}
        self._save()

    def to_restore(self, pool: PoolReading) -> dict[str, float]:
        """The user's weights, where others are in force. A node that they drained is left alone."""
        return {
            node.name: self._found[node.name]
            for node in pool.nodes
            if node.weight in self._steered.get(node.name, ()) and node.weight != self._found[node.name]
        }

    @property
    def has_steered(self) -> bool:
        return bool(self._steered)

    def release(self) -> None:
        """The user's weights are in force again."""
        self._steered = {}
        self._save()

    def _is_returning(self, node: NodeReading) -> bool:
        """Whether it first appears at a weight that an operator chose, and so on steering's scale."""
        return (
            node.name not in self._found
            and bool(node.configured_weight)
            and node.weight != node.configured_weight
        )

    def _as_text(self) -> str:
        fields = {"generation": self._generation, "found": self._found, "steered": self._steered}
        return json.dumps(fields) if self._steered else ""

    def _save(self) -> None:
        if self._record is None or (text := self._as_text()) == self._saved:
            return
        if text:
            replace_text(self._record, text)
        else:
            self._record.unlink(missing_ok=True)
        self._saved = text

    def _load(self, record: Path) -> None:
        try:
            fields = json.loads(read_text(record))
            self._generation = fields["generation"]
            self._found = {name: float(weight) for name, weight in fields["found"].items()}
            self._steered = {name: list(map(float, each)) for name, each in fields["steered"].items()}
            if not self._steered.keys() <= self._found.keys():
                raise ValueError
        except (AttributeError, KeyError, TypeError, ValueError):
            raise Unreadable(
                f"{record} should hold the weights that an earlier run found, but it is damaged. Put your "
                "own weights back, as a reload of the balancer does, and delete it."
            ) from None


class PoolLock:
    """Held by the one controller of a pool. The system releases it however the process ends.

    Args:
        folder: By default systemd's STATE_DIRECTORY, or else the user's own folder for state.
    """

    def __init__(self, identity: str, title: str, folder: str | None) -> None:
        import fcntl

        from platformdirs import user_state_path

        place = Path(
            folder or os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or user_state_path("apportion")
        )
        stem = "steer-" + hashlib.sha256(identity.encode(errors="surrogateescape")).hexdigest()[:16]
        self.record = place / f"{stem}.json"
        try:
            place.mkdir(parents=True, exist_ok=True)
            self._file = (place / f"{stem}.lock").open("a+")
        except OSError as failure:
            raise Invalid(
                f"Cannot keep the weights that were found in {place}: {failure.strerror}. Set state_dir.",
                field="state_dir",
            ) from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            with self._file:
                self._file.seek(0)
                holder = self._file.read(20).strip()
            raise Invalid(
                f"Another controller, process {holder or 'unknown'}, is already steering {title}."
            ) from None
        self._file.truncate(0)
        print(os.getpid(), file=self._file, flush=True)

    def close(self) -> None:
        self._file.close()
