"""Envoy's default access log, and Istio's, which adds fields to it. The time is the request's start.

%DURATION% is read, and not the upstream's service time, which stops at the response's headers.
"""

from functools import partial

from app.reading.date_columns import Dates
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import milliseconds, rows_of

_TEXT = r'"[^"\n]*+"'
_PATTERN = (
    rf'\[(?P<time>\d{{4}}-\d\d-\d\dT[^\]\s]{{8,30}}+)\] "[^\n]*?" (?P<status>\d++) \S++ '
    rf"(?:\S++ \S++ {_TEXT} |{_TEXT} {_TEXT} |{_TEXT} )??"
    rf'\d++ \d++ (?P<response>\d++(?:\.\d++)?) (?:[\d.]++|-) {_TEXT} "[^\n]*?" {_TEXT} {_TEXT} '
    r'"(?:tcp://)?(?P<node>[^"\n]*+)"(?: (?P<pool>[^\s"|]++\|\S++))?'
)


DEFAULT = LineFormat(
    "envoy",
    _PATTERN,
    "start",
    partial(rows_of, read={"time": Dates(), "response": milliseconds}),
    remark="Envoy's default log does not show retries, so any failed tries count in the last node's time.",
)
