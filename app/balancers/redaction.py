"""A pool's settings without their secrets. Text is kept only where it is known to be harmless."""

import json
import math
import re
from collections.abc import Collection
from typing import Any

from app.balancers.config import public_path, public_url

REDACTED = "REDACTED"

# Even a number under one of these may be a secret.
_SECRET_KEY = re.compile(r"pass|secret|(?:^|_)(?:key|pin|auth)$|(?<!per_)token$|headers|credential", re.I)
_VARIABLE = re.compile(r"os\.environ/[A-Z_][A-Z0-9_]*")
_TIME = re.compile(r"(?:[0-9.]{1,12}(?:ns|us|ms|[smhd]))+")
_WORDS = re.compile(r"[\w.:/@*,\[\] -]{1,200}")


def redacted(value: Any, public: Collection[str], key: str = "", *, is_secret: bool = False) -> Any:
    """Numbers, times and variables' names are kept, and so is the plain text under the `public` keys."""
    if isinstance(value, dict):
        written = getattr(value, "spellings", {})
        return {
            written.get(inner, inner): redacted(
                part,
                public,
                # A route's path is a section of its own, with the path itself as its value.
                key if (key, inner) == ("path", "value") else inner,
                is_secret=is_secret or (inner not in public and _is_secret(inner)),
            )
            for inner, part in value.items()
        }
    if isinstance(value, list):
        return [redacted(part, public, key, is_secret=is_secret) for part in value]
    if isinstance(value, bool) or (isinstance(value, str) and _VARIABLE.fullmatch(value)):
        return value
    if is_secret or not isinstance(value, str):
        return value if isinstance(value, int | float) and not is_secret else REDACTED
    if _TIME.fullmatch(value) or (value.isdigit() and key.endswith(("weight", "port_value"))):
        return value
    is_address = "://" in value or key in ("api_base", "url")
    is_plain = public_url(value) == value if is_address else _WORDS.fullmatch(value)
    return value if key in public and is_plain and (key != "path" or public_path(value)) else REDACTED


def yaml_lines(value: Any) -> list[str]:
    import yaml

    # Through JSON, so that a value which is used twice is written twice, and not as an alias.
    return yaml.safe_dump(json.loads(json.dumps(value)), sort_keys=False, width=math.inf).splitlines()


def _is_secret(key: str) -> bool:
    return bool(_SECRET_KEY.search(key))
