"""multipart/form-data (RFC 7578), read as it arrives.

Starlette's own reader puts no limit on a file, and writes any large one to disk, a configuration included.
"""

from collections.abc import Callable, Mapping

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from app.api.uploads import Allowance, Incoming, Upload, check_length
from solver.errors import Unreadable

MAX_HEADER_BYTES = 2**13


def boundary_of(content_type: str) -> bytes | None:
    """None unless the type is a form's."""
    if not content_type.lower().startswith("multipart/"):
        return None
    # A form that names no boundary is still a form, and is refused as a broken one.
    return parse_options_header(content_type)[1].get(b"boundary") or b"none given"


class FormReader:
    def __init__(
        self,
        boundary: bytes,
        allowances: Mapping[str, Allowance],
        begin: Callable[[str, Allowance], Incoming],
        max_bytes: int,
    ) -> None:
        self._allowances, self._begin, self._max_bytes = allowances, begin, max_bytes
        self._parts: dict[str, Incoming] = {}
        self._named_files: set[str] = set()
        self._headers = bytearray()
        self._current = ""
        self._length = 0
        self._ended = False
        try:
            self._parser = MultipartParser(
                boundary,
                {
                    "on_header_begin": lambda: self._add_to_headers(b"\n"),
                    "on_header_field": lambda data, start, end: self._add_to_headers(data[start:end]),
                    "on_header_value": lambda data, start, end: self._add_to_headers(data[start:end]),
                    "on_headers_finished": self._begin_part,
                    "on_part_data": lambda data, start, end: self._parts[self._current].add(data[start:end]),
                    "on_end": self._end,
                },
            )
        except FormParserError:
            raise _broken() from None

    def add(self, data: bytes) -> None:
        self._length += len(data)
        check_length("The body", self._length, self._max_bytes)
        try:
            if not self._ended:
                self._parser.write(data)
        except FormParserError:
            raise _broken() from None

    async def spill(self) -> None:
        for part in self._parts.values():
            await part.spill()

    async def finish(self) -> dict[str, Upload]:
        if not self._ended:
            raise Unreadable("The form ends before its closing boundary, so a file may be cut short.")
        # A browser sends a file field that was left blank as an empty part with no file name.
        given = sorted(name for name, part in self._parts.items() if part.length or name in self._named_files)
        return {name: await self._parts[name].finish() for name in given}

    def _add_to_headers(self, data: bytes) -> None:
        self._headers += data
        if len(self._headers) > MAX_HEADER_BYTES:
            raise _broken()

    def _begin_part(self) -> None:
        """Each line of `_headers` is a header's name with its value straight after it."""
        wanted = b"content-disposition"
        lines = (line for line in bytes(self._headers).split(b"\n") if line.lower().startswith(wanted))
        _, disposition = parse_options_header(next(lines, b"")[len(wanted) :])
        self._headers.clear()
        name = self._current = disposition.get(b"name", b"").decode(errors="replace")
        if name not in self._allowances:
            raise Unreadable(
                f"The form has a part {name[:80]!r}, but the route takes only {', '.join(self._allowances)}. "
                "One file can also be sent as it is, as in curl --data-binary @file.",
                field=name[:80],
            )
        if name in self._parts:
            raise Unreadable(f"The form has more than one part {name!r}.", field=name)
        self._parts[name] = self._begin(f"The part {name}", self._allowances[name])
        if disposition.get(b"filename"):
            self._named_files.add(name)

    def _end(self) -> None:
        self._ended = True


def _broken() -> Unreadable:
    return Unreadable("The body is not valid multipart/form-data with the boundary in its Content-Type.")
