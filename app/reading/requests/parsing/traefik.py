"""Traefik's text access log: the common log format, then a count, the router, the server and the duration.

The time is the request's start, in whole seconds. The line names the router and not its service, so routers
that send to the same servers are taken as one pool.
"""

from functools import partial

from app.reading.date_columns import common_log_moments
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import milliseconds, rows_of

_TEXT = r'"[^\n]*?"'
_PATTERN = (
    rf"\[(?P<time>\d\d/\w{{3}}/\d{{4}}:[\d:]{{8}} [+-]\d{{4}})\] {_TEXT} (?P<status>\d{{3}}|-) (?:\d++|-) "
    rf'{_TEXT} {_TEXT} \d++ "(?P<pool>[^"\n]*+)" "?(?:\w++://)?(?P<node>[^"/\s]*+)[^"\s]*+"? '
    r"(?P<response>\d++)ms"
)

COMMON = LineFormat(
    "traefik",
    _PATTERN,
    "start",
    partial(rows_of, read={"time": common_log_moments, "response": milliseconds}),
    joins_pools=True,
)
