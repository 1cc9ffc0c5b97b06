"""A balancer's configuration to the pool that it describes, whatever its format."""

import re
from collections.abc import Callable
from dataclasses import replace

from app.balancers.config import Config, ConfigNode
from app.balancers.envoy import reading as envoy
from app.balancers.haproxy import reading as haproxy
from app.balancers.litellm import reading as litellm
from app.balancers.nginx import reading as nginx
from app.reading.text import decode
from solver.errors import ApportionError, TooLarge, Unreadable

__all__ = ["Config", "ConfigNode", "is_config", "read_config"]

# An export of the largest pool is under 2 MB.
MAX_BYTES = 4_000_000

# What marks each format, and its reader. HAProxy's mark is the loosest, so it is tried last.
_READERS: tuple[tuple[re.Pattern[str], Callable[[str, str | None], Config]], ...] = (
    (litellm.SIGN, litellm.read),
    (envoy.SIGN, envoy.read),
    (nginx.SIGN, nginx.read),
    (haproxy.SIGN, haproxy.read),
)
# What `nginx -T` prints first, and the fence around a block copied from Markdown.
_WRAPPING = re.compile(r"^(?:nginx: .*|```\w*[ \t]*)$", re.MULTILINE)


def read_config(data: bytes, name: str | None = None, *, encoding: str | None = None) -> Config:
    """The nodes and pool fields of an nginx upstream, HAProxy backend, Envoy cluster or LiteLLM model group.

    No other file is opened. No key or password reaches the answer or an error.

    Args:
        data: The whole file, or the part that holds the pool. Its format is told from its content.
        name: Which pool, if there are several.
        encoding: The text's, where it cannot be detected.

    Raises:
        Unreadable: It is none of these formats, or it is broken.
        Invalid: `name` is needed or unknown (the message lists the pools), or a setting is wrong.
        TooLarge: The file or the pool is above its limit.
    """
    if len(data) > MAX_BYTES:
        raise TooLarge(
            f"The file is above the limit of {MAX_BYTES:,} bytes. Give only the pool's part of it."
        )
    text, warnings = _text(data, encoding)
    if (read := _reader(text)) is None:
        raise Unreadable(
            "The file has no nginx upstream, HAProxy backend, Envoy cluster or LiteLLM model_list."
            + (" It came as a single line." if "\n" not in text.strip() else "")
        )
    config = read(text, name)
    return replace(config, warnings=[*warnings, *config.warnings])


def is_config(data: bytes) -> bool:
    """Whether this looks like a file for `read_config`."""
    try:
        return len(data) <= MAX_BYTES and _reader(_text(data, None)[0]) is not None
    except ApportionError:
        return False


def _reader(text: str) -> Callable[[str, str | None], Config] | None:
    active = re.sub(r"(?m)(?:^|(?<=\s))#.*", "", text)
    return next((read for sign, read in _READERS if sign.search(active)), None)


def _text(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Where the code page is unknown `decode` quotes a line, which might hold a key. Directives are ASCII."""
    try:
        text, guessed = decode(data, encoding)
        warnings = ["The file is not UTF-8, and was read as Windows-1252."] if guessed else []
    except Unreadable:
        if encoding or b"\0" in data or data.isascii():
            raise
        text = decode(data.decode(errors="replace").encode())[0]
        warnings = ["The file is not UTF-8. If a name is garbled, give the option encoding."]
    return _WRAPPING.sub("", text).replace("\xa0", " "), warnings
