"""Files that a running balancer loads its weights from."""

import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from app.balancers.weights import PoolState, read_pool, with_weights
from solver.errors import Invalid, Unreadable


class WatchedFile:
    """A configuration that others may change. It is read each time, and parsed only when it differs."""

    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.name = path, name
        self._parsed: tuple[str, PoolState] | None = None

    @property
    def text(self) -> str:
        """As it was when `pool` last succeeded."""
        assert self._parsed is not None
        return self._parsed[0]

    def pool(self) -> PoolState:
        text = read_text(self.path)
        if self._parsed is None or text != self.text:
            self._parsed = text, read_pool(text, self.name)
        return self._parsed[1]

    def with_weights(self, weights: Mapping[str, float]) -> str:
        """The file's present text, with the weights that differ from its own edited."""
        written = {server.name: server.weight for server in self.pool().servers if server.state == "active"}
        changes = {name: round(each) for name, each in weights.items() if written.get(name, each) != each}
        return with_weights(self.text, changes, self.name) if changes else self.text

    def check_editable(self) -> None:
        """Refuses at the start a file whose weights cannot be edited safely."""
        self.with_weights({each.name: 2 if each.weight == 1 else 1 for each in self.pool().servers})


def read_text(path: Path) -> str:
    """In a form that `replace_text` writes back byte for byte."""
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as failure:
        raise Unreadable(f"Cannot read {path}: {failure.strerror}.") from None


def replace_text(path: Path, text: str, *, like: Path | None = None) -> None:
    """Atomically, by renaming. The file keeps its permissions and owner; a new one takes those of `like`."""
    draft = path.with_name(f".{path.name}.apportion-draft")
    try:
        model = next((each.stat() for each in (path, like) if each and each.exists()), None)
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(text.encode(errors="surrogateescape"))
            file.flush()
            if model:
                for owner in ((-1, model.st_gid), (model.st_uid, -1)):
                    with suppress(PermissionError):
                        os.fchown(file.fileno(), *owner)
                os.fchmod(file.fileno(), stat.S_IMODE(model.st_mode))
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as failure:
        with suppress(OSError):
            draft.unlink()
        raise Invalid(f"Cannot write {path}: {failure.strerror}.") from None
