"""The side file `config`. The balancers' parsers are loaded only when there is one."""

from pathlib import Path
from typing import TYPE_CHECKING

from app.operations.base import Context
from app.options.config import ConfigOptions
from app.reading.merging import naming
from solver.errors import Unreadable

if TYPE_CHECKING:
    from app.balancers.reading import ConfigFile


def config_file(context: Context, tokens: tuple[float, float] | None = None) -> "ConfigFile | None":
    """With the pool that its options ask for. `tokens` serve where those options give none."""
    file = context.side_files.get("config")
    if not (file and isinstance(file.options, ConfigOptions)):
        return None
    from app.balancers.reading import ConfigFile

    with naming("Configuration"):
        try:
            data = file.content.read_bytes() if isinstance(file.content, Path) else file.content
        except OSError as failure:
            raise Unreadable(f"The file cannot be read: {failure.strerror}.") from None
        name, encoding = file.options.name, file.options.encoding
        return ConfigFile.of(bytes(data), name, encoding=encoding, tokens=file.options.tokens or tokens)
