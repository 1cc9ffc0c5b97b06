"""Messages about a side file, with its options spelled as the question must give them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from solver.errors import ApportionError

# The main file has options of these names too, so a side file's go by a longer one.
_SHARED = ("time_unit", "sheet", "encoding")
_OPTION = re.compile(rf"(?<=option )(?=(?:{'|'.join(_SHARED)})\b)")
_FLAG = re.compile(rf"(?<=\(--)(?=(?:{'|'.join(_SHARED).replace('_', '-')})\))")


def respelled(message: str, file: str) -> str:
    """For the side file `requests`, "the option time_unit" becomes "the option requests_time_unit"."""
    return _FLAG.sub(f"{file}-", _OPTION.sub(f"{file}_", message))


@contextmanager
def respelling(file: str) -> Iterator[None]:
    """Does the same to any refusal, and to the field that it names."""
    try:
        yield
    except ApportionError as refusal:
        facts = dict(refusal.facts)
        if facts.get("field") in _SHARED:
            facts["field"] = f"{file}_{facts['field']}"
        if "warnings" in facts:
            facts["warnings"] = [respelled(warning, file) for warning in facts["warnings"]]
        raise type(refusal)(respelled(refusal.detail, file), **facts) from None
