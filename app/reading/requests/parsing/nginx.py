"""nginx's access logs. A line is written when its request ends, so that is the time that it bears.

The variables are described in nginx's manual, under ngx_http_log_module and ngx_http_upstream_module.
"""

import re
from functools import partial

from app.reading.date_columns import Dates, common_log_moments
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import Converter, numbers, rows_of
from solver.errors import Invalid


def _list_of(one: str) -> str:
    return rf"{one}(?:(?:, | : ){one})*"


_SECONDS = r"(?:\d++(?:\.\d++)?|-)"
_LOCAL_TIME = r"\d\d/\w{3}/\d{4}:[\d:.]{8,18}+ [+-]\d{4}"
_ADDRESSES = _list_of(r'[^\s,"|;]++')
_STATUSES = _list_of(r"(?:\d{3}|-)")
# Each variable's column and pattern. Of two for one column, the earlier is the better.
_VARIABLES = {
    "msec": ("time", r"\d{9,10}\.\d++"),
    "time_iso8601": ("time", r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[+-]\d\d:\d\d)"),
    "time_local": ("time", _LOCAL_TIME),
    "request_time": ("response", _SECONDS),
    "upstream_response_time": ("node_time", f"(?:{_list_of(_SECONDS)})?"),
    "upstream_addr": ("node", f"(?:{_ADDRESSES})?"),
    "status": ("status", r"\d{3}"),
    "upstream_status": ("node_status", f"(?:{_STATUSES})?"),
    "proxy_upstream_name": ("pool", r'[^\s"\]|;,]*+'),
    "proxy_host": ("pool", r'[^\s"\]|;,]*+'),
}
_CLOCKS: dict[str, Converter] = {"msec": numbers, "time_iso8601": Dates(), "time_local": common_log_moments}
# Variables that hold spaces, which matters where no quotation marks surround them.
_SPACED = {
    "request": r"\S++(?: \S++ HTTP/[\d.]++)?",
    "time_local": _LOCAL_TIME,
    "http_user_agent": ".{0,500}?",
}
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
_DIRECTIVE = re.compile(r"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?='))")

_TEXT = r'"[^"\n]*+"'
_COMMON = rf"\[(?P<time>{_LOCAL_TIME})\] {_TEXT} (?P<status>\d{{3}}) (?:\d++|-)"
_INGRESS = (
    rf"{_COMMON} {_TEXT} {_TEXT} \d++ (?P<response>{_SECONDS}) \[(?P<pool>[^\]\n]*+)\] (?:\[[^\] \n]*+\] )?"
    rf"(?P<node>{_ADDRESSES}) {_list_of(_SECONDS)} (?P<node_time>{_list_of(_SECONDS)}) "
    rf"(?P<node_status>{_STATUSES})"
)


def _format(name: str, pattern: str, clock: Converter, remark: str | None = None) -> LineFormat:
    read = {role: numbers for role in ("response", "node_time", "work") if f"(?P<{role}>" in pattern}
    rows = partial(rows_of, read={"time": clock, **read})
    return LineFormat(name, pattern, "end", rows, names_are_addresses=True, remark=remark)


INGRESS = _format("nginx", _INGRESS, common_log_moments)
COMBINED = _format(
    "nginx",
    _COMMON,
    common_log_moments,
    "Only the fields of nginx's stock format were recognised, and it has no nodes or response times. If the "
    "lines hold more, give the option log_format. If not, log $msec $upstream_addr $upstream_response_time.",
)


def custom_format(written: str, work: str | None = None, *, with_path: bool = False) -> LineFormat:
    """The reader of a `log_format`: the bare format, its quoted strings, or the whole directive.

    Args:
        written: The format.
        work: A variable that is proportional to service time.
        with_path: Read `$request_uri` or `$uri` too.

    Raises:
        Invalid: The format has no time, or lacks the variable `work`.
    """
    text = _joined(re.findall(_QUOTED, written)) if _DIRECTIVE.match(written) else written.strip()
    parts = _VARIABLE.split(text)
    literals, names = (
        parts[::3],
        [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)],
    )
    used: dict[str, tuple[str, str]] = {}
    for name, (role, pattern) in _VARIABLES.items():
        if name in names and role not in {taken for taken, _ in used.values()}:
            used[name] = (role, pattern)
    clock = next((_CLOCKS[name] for name in used if name in _CLOCKS), None)
    if clock is None:
        raise Invalid(
            "log_format must be nginx, haproxy, envoy, traefik, alb, csv, jsonl, or an nginx format that has "
            "$msec, $time_iso8601 or $time_local.",
            field="log_format",
        )
    if work:
        if (name := work.lstrip("$")) not in names or name in used:
            raise Invalid("work_column must be one of the log_format's other variables.", field="work_column")
        used[name] = ("work", _SECONDS)
    for name in [name for name in ("request_uri", "uri") if with_path and name in names][:1]:
        used[name] = ("path", r'[^\s"|]*+')
    # The match starts at the line's start or, after a prefix such as syslog's, at a word's.
    pattern = r"^(?:[^\n]{0,200}?(?:: |stdout F |\dZ |\] ))??" + _literal(literals[0])
    for name, after in zip(names, literals[1:], strict=True):
        role, own = used.pop(name, ("", ""))
        pattern += (f"(?P<{role}>{own})" if role else _unused(name, after)) + _literal(after)
    # More fields than the format has would mean that those before them may be misplaced.
    return _format("nginx", pattern + r"[ \t]*$", clock)


def _literal(text: str) -> str:
    return re.escape(text).replace(r"\ ", " ")


def _unused(name: str, after: str) -> str:
    """The pattern of a variable that is passed over, given the text that follows it."""
    if after.startswith('"'):
        return r'(?:[^"\\\n]++|\\.)*+'
    if after and not after.startswith(" "):
        return rf"[^{re.escape(after[0])}\n]*+"
    if name in _VARIABLES and not after:
        return _VARIABLES[name][1]
    return _SPACED.get(name, r"\S*+(?:(?:(?<=,) | : )\S++)*+" if after else r"[^\n]{0,2000}?")


def _joined(strings: list[str]) -> str:
    escapes = {"t": "\t", "n": "\n"}
    return "".join(
        re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[1]), string[1:-1]) for string in strings
    )
