"""The formats of request logs, and how one is told from another."""

from collections.abc import Callable
from contextlib import suppress

from app.reading.requests.parsing import alb, envoy, haproxy, nginx, traefik
from app.reading.requests.parsing.json_lines import json_reader
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import Choices, Reader
from app.reading.requests.parsing.tabular import csv_reader
from app.reading.streams import TextStream
from app.reading.text import line_break_hint
from solver.errors import Invalid, Unreadable

# Each returns None for a log that is not its own.
Opener = Callable[[TextStream, Choices], Reader | None]

_COLUMN_OPTIONS = (
    "time_column",
    "node_column",
    "duration_column",
    "status_column",
    "work_column",
    "time_unit",
)


def _by_lines(*formats: LineFormat) -> Opener:
    """The first of these that fits a tenth as many lines as any. The fuller ones come first."""

    def opened(stream: TextStream, choices: Choices) -> Reader | None:
        counts = [each.matches(stream) for each in formats]
        if not any(counts):
            return None
        best = next(each for each, count in zip(formats, counts, strict=True) if 10 * count >= max(counts))
        for option in (option for option in _COLUMN_OPTIONS if getattr(choices, option)):
            if option == "duration_column" and best.durations:
                if choices.duration_column not in best.durations:
                    raise Invalid(
                        f"For {best.name}'s log, duration_column must be {' or '.join(best.durations)}.",
                        field=option,
                    )
            elif not (option == "work_column" and "(?P<work>" in best.pattern):
                raise Invalid(
                    f"The option {option} is for CSV and JSON Lines, but this is {best.name}'s log.",
                    field=option,
                )
        return best.reader(stream, with_path=bool(choices.path))

    return opened


def _custom(written: str, choices: Choices) -> LineFormat:
    return nginx.custom_format(written, choices.work_column, with_path=bool(choices.path))


def _nginx(stream: TextStream, choices: Choices) -> Reader | None:
    configured = []
    for written in choices.known_formats:
        with suppress(Invalid):
            configured.append(_custom(written, choices))
    configured.sort(key=lambda each: -each.compiled.groups)
    return _by_lines(*configured, nginx.INGRESS, nginx.COMBINED)(stream, choices)


# Tried in this order.
FORMATS: dict[str, Opener] = {
    "haproxy": _by_lines(haproxy.HTTP_LOG, haproxy.TCP_LOG),
    "envoy": _by_lines(envoy.DEFAULT),
    "alb": _by_lines(alb.ACCESS_LOG),
    "traefik": _by_lines(traefik.COMMON),
    "nginx": _nginx,
    "jsonl": json_reader,
    "csv": csv_reader,
}
_OTHER_NAMES = {
    **dict.fromkeys(("ingress-nginx", "ingress", "upstreaminfo", "combined"), "nginx"),
    **dict.fromkeys(("json", "ndjson", "caddy", "litellm", "k6"), "jsonl"),
    **{"istio": "envoy", "httplog": "haproxy", "tcplog": "haproxy", "elb": "alb"},
    **{"tsv": "csv", "jmeter": "csv"},
}
_ALSO_IN_COLUMNS = ("haproxy", "traefik", "litellm", "k6")


def open_reader(stream: TextStream, choices: Choices) -> Reader:
    """The reader of the format that `choices` names, or else of the first that fits.

    Raises:
        Unreadable: No format fits.
        Invalid: An option does not suit the log.
    """
    openers = list(FORMATS.values())
    if written := choices.log_format:
        name = written.strip().casefold()
        known = FORMATS.get(_OTHER_NAMES.get(name, name))
        openers = [known or _by_lines(_custom(written, choices))]
        if name in _ALSO_IN_COLUMNS:
            openers += [json_reader, csv_reader]
    elif any(getattr(choices, option) for option in _COLUMN_OPTIONS):
        openers.sort(key=lambda opener: opener not in (json_reader, csv_reader))
    for opener in openers:
        if reader := opener(stream, choices):
            return reader
    if not "".join(stream.head[:200].split()).isprintable():
        raise Unreadable("The file is not text. Of compressed logs only gzip is read, so unpack it first.")
    if choices.log_format:
        raise Unreadable("None of the log's first lines fits the option log_format.", field="log_format")
    raise Unreadable(
        "This is not a log of ingress-nginx, HAProxy, Envoy, Traefik or an AWS load balancer, nor CSV or "
        "JSON Lines with a column of times. For nginx give its config or the option log_format, and for a "
        "table time_column." + line_break_hint(stream.head)
    )
