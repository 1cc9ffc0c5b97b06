"""The zip archive of XML parts that both .xlsx and .ods are."""

import copy
from collections.abc import Callable
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from app.reading.workbooks.surveys import MAX_UNPACKED_BYTES, unpacks_too_far

Attributes = dict[str, str]


def check_unpacked_size(archive: ZipFile) -> None:
    """Counts the bytes as they unpack, since the sizes that an archive declares may be false."""
    total = 0
    for declared in archive.infolist():
        if declared.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
            raise ValueError("no spreadsheet packs its parts in this way")
        member = copy.copy(declared)
        member.file_size = 2 * MAX_UNPACKED_BYTES
        with archive.open(member) as part:
            while data := part.read(2**20):
                total += len(data)
                if total > MAX_UNPACKED_BYTES:
                    raise unpacks_too_far()


def walk(
    archive: ZipFile,
    name: str,
    start: Callable[[str, Attributes], None],
    text: Callable[[str], None] | None = None,
) -> None:
    """Calls `start` with each element's name, less its prefix, and `text` with the text between elements."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = lambda tag, attributes: start(tag.rpartition(":")[2], attributes)
    parser.CharacterDataHandler = text
    spelled = {each.casefold().replace("\\", "/"): each for each in archive.namelist()}
    with archive.open(spelled[name.casefold()]) as part:
        parser.ParseFile(part)


def elements(archive: ZipFile, name: str) -> list[tuple[str, Attributes]]:
    """All the elements of a small part; none if it is absent."""
    found: list[tuple[str, Attributes]] = []
    try:
        walk(archive, name, lambda tag, attributes: found.append((tag, attributes)))
    except KeyError:
        return []
    return found


def _refuse_doctype(*_: object) -> None:
    raise ValueError("no spreadsheet declares entities")
