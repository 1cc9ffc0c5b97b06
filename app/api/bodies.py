"""Request bodies: one file whatever the content type, or several as multipart/form-data."""

from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass

from starlette.requests import Request

from app.api.forms import FormReader, boundary_of
from app.api.uploads import Allowance, Incoming, Room, Upload, check_length
from app.operations import Operation
from app.operations.files import SIDE_FILES
from app.settings import Settings
from app.side_options import side_files

SYSTEM = "system"
# These may hold keys and passwords, so they are never written to disk, nor quoted in the log.
SECRET_FILES = frozenset({"config"})
# For a form's boundaries and its parts' headers.
FORM_OVERHEAD_BYTES = 2**16


@dataclass(frozen=True)
class Files:
    """A request's main file, which is empty if only side files came, and its side files by name."""

    main: Upload
    beside: Mapping[str, Upload]


@dataclass(frozen=True)
class Accepted:
    """The files that a route takes, by the names of their parts. The first is the main file."""

    allowances: Mapping[str, Allowance]

    @property
    def main(self) -> str:
        return next(iter(self.allowances))


def part_names(operation: Operation) -> list[str]:
    """The main file's first. A log goes by the name that it has as a side file."""
    as_side_file = (name for name, kind in SIDE_FILES.items() if issubclass(operation.options, kind.options))
    main = next(as_side_file, "log") if operation.reads_log else SYSTEM
    return [main, *(name for name in side_files(operation.options) if name != main)]


def accepted_by(operation: Operation, settings: Settings) -> Accepted:
    document, log = Allowance(settings.max_body_bytes), Allowance(settings.max_log_bytes, is_log=True)
    return Accepted(
        {name: document if name in {SYSTEM, *SECRET_FILES} else log for name in part_names(operation)}
    )


@asynccontextmanager
async def receiving(request: Request, accepted: Accepted, room: Room) -> AsyncIterator[Files]:
    """The request's files, which take up room until the block ends.

    Raises:
        TooLarge: A file is above its allowance.
        Unreadable: A form is broken, or has a part that the route does not take.
        Busy: There is no room now.
    """
    boundary = boundary_of(request.headers.get("content-type", ""))
    whole = accepted.allowances[accepted.main]
    form_limit = sum(each.max_bytes for each in accepted.allowances.values()) + FORM_OVERHEAD_BYTES
    declared = int(request.headers.get("content-length", 0))
    check_length("The body", declared, form_limit if boundary else whole.max_bytes)
    chunks = request.stream()
    start = await _start_of(chunks)
    with ExitStack() as held:

        def begin(subject: str, allowance: Allowance) -> Incoming:
            return held.enter_context(closing(Incoming(subject, allowance, room)))

        if boundary and start.lstrip().startswith(b"--"):
            form = FormReader(boundary, accepted.allowances, begin, form_limit)
            await _pour(start, chunks, form)
            parts = await form.finish()
            yield Files(parts.pop(accepted.main, Upload.of(b"")), parts)
        else:
            body = begin("The body", whole)
            await _pour(start, chunks, body)
            yield Files(await body.finish(), {})


async def _start_of(chunks: AsyncIterator[bytes]) -> bytes:
    """Enough to tell a form from a file that is labelled as one: a line end and two dashes."""
    start = b""
    while len(start) < len(b"\r\n--") and (chunk := await anext(chunks, None)) is not None:
        start += chunk
    return start


async def _pour(start: bytes, rest: AsyncIterator[bytes], into: FormReader | Incoming) -> None:
    into.add(start)
    async for chunk in rest:
        into.add(chunk)
        await into.spill()
