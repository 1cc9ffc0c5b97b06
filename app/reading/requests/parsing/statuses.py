"""Which cells mark a request whose time is not a service's: an error, a refusal, or a client gone."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from http import HTTPStatus

from app.reading.tables import BLANKS, header_words
from app.reading.text import listed, quoted

FailureTest = Callable[[str], bool]

# Envoy, curl and most load testers log 0 where no response came.
_FAILED_CODE = re.compile(r"(?:5\d\d|429|499|0+|-1)(?:\.0)?")
_FAILED_WORD = re.compile(
    r"\b(?:5\d\d|5xx|429|499)\b|err|fail|exception|time[d _-]*out|cancel|abort|reject|refus|drop|unavail|"
    r"deadline|exhausted|killed|crash|evict",
    re.IGNORECASE,
)
_CODE, _SMALL_CODE = re.compile(r"-?[\d.]+"), re.compile(r"-?\d\d?")
_NO = ("false", "0", "0.0", "no", "n")
_SUCCESS_WORD = re.compile(r"succe\w*|ok|done|complete\w*|finish\w*|pass(?:ed)?|good", re.IGNORECASE)
_HTTP_CODE = re.compile(r"[1-5]\d\d\b")
_MOST_STATUSES = 12


def are_http_statuses(cells: Sequence[str]) -> bool:
    counts = Counter(cells)
    is_code = 10 * sum(count for cell, count in counts.items() if _HTTP_CODE.match(cell)) > 9 * len(cells)
    return is_code and counts.most_common(1)[0][0][0] in "23"


def are_statuses(header: str, cells: Sequence[str]) -> bool:
    """Whether a column that no header marks says how requests ended: SUCCEED and FAILED, or 200 and 503."""
    filled = [cell for cell in cells if cell.casefold() not in BLANKS]
    words = set(filled)
    if are_http_statuses(filled) and len(words) <= _MOST_STATUSES:
        # Sizes and durations have three digits too.
        is_named = not {"status", "code", "result", "state"}.isdisjoint(header_words(header))
        return is_named or ("200" in words and len(words) > 1 and all(map(_is_usual_code, words)))
    if not 0 < len(words) <= _MOST_STATUSES or any(len(word) > 30 or _CODE.fullmatch(word) for word in words):
        return False
    if header_words(header)[-1:] in (["status"], ["outcome"]):
        return True
    known = sum(bool(_SUCCESS_WORD.fullmatch(cell) or _FAILED_WORD.search(cell)) for cell in filled)
    return 2 * known > len(filled) and any(map(_SUCCESS_WORD.fullmatch, words))


def _is_usual_code(cell: str) -> bool:
    return cell in {"499", *(str(status.value) for status in HTTPStatus)}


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
    if name.endswith("terminationstate"):  # HAProxy's: the client or the server broke off, or timed out.
        return lambda cell: cell[:1] in ("C", "c", "S", "s"), None
    if name.endswith(("success", "ok")):
        return lambda cell: cell.casefold() in _NO, None
    if name.endswith(("error", "failed", "exception", "errormessage")):
        return lambda cell: cell.casefold() not in (*_NO, *BLANKS), None
    if sample and all(map(_SMALL_CODE.fullmatch, sample)):  # As gRPC's codes are, and a process's.
        usual = Counter(sample).most_common(1)[0][0]
        remark = f"In the column {quoted(header)}, {usual} was taken as success and other codes as errors."
        return lambda cell: cell != usual and cell.casefold() not in BLANKS, remark
    unknown = [word for word in dict.fromkeys(sample) if not _is_understood(word)]
    if unknown and len(set(sample)) > 1:
        return is_failure, (
            f"In the column {quoted(header)}, rows with the {listed('value', unknown)} were taken as "
            "successes. If any of those means failure, write it as failed."
        )
    return is_failure, None


def _is_understood(status: str) -> bool:
    is_success = _SUCCESS_WORD.fullmatch(status) or status.casefold() in ("true", "yes", "y")
    return bool(is_success or _CODE.match(status) or is_failure(status))
