"""Which cells mark a request whose time is not a service's: an error, a refusal, or a client gone."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from app.reading.tables import BLANKS
from app.reading.text import quoted

FailureTest = Callable[[str], bool]

# Envoy, curl and most load testers log 0 where no response came.
_FAILED_CODE = re.compile(r"(?:5\d\d|429|499|0+|-1)(?:\.0)?")
_FAILED_WORD = re.compile(
    r"\b(?:5\d\d|5xx|429|499)\b|err|fail|exception|time[d _-]*out|cancel|abort|reject|refus|drop|unavail|"
    r"deadline|exhausted|killed",
    re.IGNORECASE,
)
_CODE, _SMALL_CODE = re.compile(r"-?[\d.]+"), re.compile(r"-?\d\d?")
_NO = ("false", "0", "0.0", "no", "n")


def is_failure(status: str) -> bool:
    """For an HTTP status, or a word such as "timeout"."""
    if _CODE.fullmatch(status):
        return bool(_FAILED_CODE.fullmatch(status))
    return status.casefold() in _NO or bool(_FAILED_WORD.search(status))


def failure_test(name: str, header: str, sample: Sequence[str]) -> tuple[FailureTest, str | None]:
    """The test for a table's column, and a remark on what had to be assumed.

    Args:
        name: The header with no spaces or signs.
        header: As it was written.
        sample: The column's first cells that are not blank.
    """
    if name.endswith(("success", "ok")):
        return lambda cell: cell.casefold() in _NO, None
    if name.endswith(("error", "failed", "exception", "errormessage")):
        return lambda cell: cell.casefold() not in (*_NO, *BLANKS), None
    if sample and all(map(_SMALL_CODE.fullmatch, sample)):  # As gRPC's codes are, and a process's.
        usual = Counter(sample).most_common(1)[0][0]
        remark = f"In the column {quoted(header)}, {usual} was taken as success and other codes as errors."
        return lambda cell: cell != usual and cell.casefold() not in BLANKS, remark
    return is_failure, None
