"""A balancer's configuration to the pool that it describes, whatever its format."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from app.balancers.config import Config, ConfigNode, Tokens, chosen_pool
from app.balancers.documents import load, mapping, sections
from app.balancers.envoy import reading as envoy
from app.balancers.gateway import reading as gateway
from app.balancers.haproxy import reading as haproxy
from app.balancers.litellm import reading as litellm
from app.balancers.nginx import reading as nginx
from app.balancers.source import Source
from app.balancers.traefik import reading as traefik
from solver.errors import ApportionError, Invalid, TooLarge, Unreadable

__all__ = ["Config", "ConfigFile", "ConfigNode", "is_config", "read_config"]

# An export of the largest pool is under 2 MB.
MAX_BYTES = 4_000_000

Reader = Callable[[str, str | None], Config]

_CONFIG_MAP = re.compile(r"\bkind[\"']?\s*:\s*[\"']?ConfigMap\b")
_MOST_EMBEDDED = 50
_STATEMENTS = "it is a template with loops or conditions, so the pool is not known until that is filled in"


@dataclass(frozen=True)
class ConfigFile:
    """A user's file, with the pool in it that was asked for."""

    source: Source
    config: Config
    tokens: Tokens | None = None
    is_derived: str | None = None
    """Why the text is not that of a file that the balancer loads, as a clause."""

    @classmethod
    def of(
        cls,
        data: bytes,
        name: str | None = None,
        *,
        encoding: str | None = None,
        tokens: Tokens | None = None,
    ) -> Self:
        """As `read_config`."""
        if len(data) > MAX_BYTES:
            raise TooLarge(
                f"The file is above the limit of {MAX_BYTES:,} bytes. Give only the pool's part of it."
            )
        return cls.within(Source.of(data, encoding), name, tokens)

    @classmethod
    def within(cls, source: Source, name: str | None, tokens: Tokens | None = None) -> Self:
        """The file itself, or the one in a Kubernetes ConfigMap that has the pool."""
        found, refusals = [], []
        for each, is_derived in _files_in(source):
            try:
                found.append(cls(each, _read(each, name, tokens), tokens, is_derived))
            except (Invalid, Unreadable) as refusal:
                refusals.append(refusal)
        if not found:
            raise refusals[0]
        by_name = {each.config.name: each for each in found}
        return by_name[chosen_pool(by_name, name, "pool")]

    def reread(self, source: Source) -> Self:
        """The same pool in an edited text."""
        return replace(self, source=source, config=_read(source, self.config.name, self.tokens))


def read_config(
    data: bytes, name: str | None = None, *, encoding: str | None = None, tokens: Tokens | None = None
) -> Config:
    """The nodes and pool fields of one pool of nginx, HAProxy, Envoy, Traefik, an HTTPRoute or LiteLLM.

    No other file is opened. No key or password reaches the answer or an error.

    Args:
        data: The whole file, the part that holds the pool, or a ConfigMap. Its content tells its format.
        name: Which pool, if there are several.
        encoding: The text's, where it cannot be detected.
        tokens: A job's mean input and output tokens, for LiteLLM's quotas and prices.

    Raises:
        Unreadable: It is none of these formats, or it is broken.
        Invalid: `name` is needed or unknown (the message lists the pools), or a setting is wrong.
        TooLarge: The file or the pool is above its limit.
    """
    return ConfigFile.of(data, name, encoding=encoding, tokens=tokens).config


def is_config(data: bytes) -> bool:
    """Whether this looks like a file for `read_config`."""
    try:
        return len(data) <= MAX_BYTES and any(_reader(each.text) for each, _ in _files_in(Source.of(data)))
    except ApportionError:
        return False


def _files_in(source: Source) -> list[tuple[Source, str | None]]:
    text, files = source.text, list[tuple[Source, str | None]]()
    if len(re.findall(r"(?m)^# configuration file .*:$", text)) > 1:
        return [(source, "it is the output of nginx -T, which joins several files. Give the upstream's own")]
    if _CONFIG_MAP.search(text):
        inner = zip(range(_MOST_EMBEDDED), source.embedded_files(), strict=False)
        files = [(each, None) for _, each in inner if _reader(each.text)]
        with suppress(Unreadable):
            maps = (each for each in sections(load(text)) if each.get("kind") == "ConfigMap" and not files)
            texts = [
                part for each in maps for part in mapping(each, "data").values() if isinstance(part, str)
            ]
            quoted = (
                "the ConfigMap holds it as a quoted string, and not as a block of text that starts with |"
            )
            files += [(each, quoted) for each in map(Source, texts[:_MOST_EMBEDDED]) if _reader(each.text)]
        if gateway.SIGN.search(text):
            files.append((source, None))
    return files or [(source, None)]


def _read(source: Source, name: str | None, tokens: Tokens | None) -> Config:
    text = source.text
    if (read := _reader(text, tokens)) is None:
        raise Unreadable(
            "The file has no nginx upstream, HAProxy backend, Envoy cluster, Traefik service, HTTPRoute or "
            "LiteLLM model_list." + (" It came as a single line." if "\n" not in text.strip() else "")
        )
    try:
        config = read(text, name)
    except (Invalid, Unreadable) as refusal:
        if not source.has_statements:
            raise
        raise type(refusal)(
            f"{refusal.detail} The file is a template, so give the file that is made from it.",
            **refusal.facts,
        ) from None
    if source.has_statements:
        warning = (
            "The file is a template. Its loops and conditions were passed over, so nodes may be missing."
        )
        config = replace(config, obstacle=_STATEMENTS, warnings=[warning, *config.warnings])
    return replace(config, warnings=[*source.warnings, *config.warnings])


def _reader(text: str, tokens: Tokens | None = None) -> Reader | None:
    """By what marks each format. The last two marks are the loosest."""
    readers: tuple[tuple[re.Pattern[str], Reader], ...] = (
        (gateway.SIGN, gateway.read),
        (litellm.SIGN, partial(litellm.read, tokens=tokens)),
        (envoy.SIGN, envoy.read),
        (nginx.SIGN, nginx.read),
        (haproxy.SIGN, haproxy.read),
        (traefik.SIGN, traefik.read),
    )
    active = re.sub(r"(?m)(?:^|(?<=\s))#.*", "", text)
    return next((read for sign, read in readers if sign.search(active)), None)
