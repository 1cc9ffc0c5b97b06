"""Choosing a workbook's sheet, and writing it as CSV."""

import csv
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile, ZipFile

from app.reading.tables import HEADER_WITHIN_ROWS, MAX_COLUMNS, Score
from app.reading.text import decode, listed, plain_lines, quoted
from app.reading.workbooks.archives import check_unpacked_size
from app.reading.workbooks.cells import cell_text
from app.reading.workbooks.ods import survey_ods
from app.reading.workbooks.surveys import MAX_UNPACKED_BYTES, Survey, too_large, unpacks_too_far
from app.reading.workbooks.xls import survey_xls
from app.reading.workbooks.xlsx import XlsxSurveyor
from solver.errors import Invalid, Unreadable

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DAMAGE = (
    BadZipFile,
    ExpatError,
    struct.error,
    zlib.error,
    ValueError,
    LookupError,
    ArithmeticError,
    EOFError,
    RuntimeError,
    OSError,
)


def is_workbook(start: bytes) -> bool:
    """Whether a file that starts with these bytes is packed as workbooks are."""
    return start.startswith((_ZIP, _COMPOUND_FILE))


def decode_any(
    data: bytes, score: Score, *, encoding: str | None = None, sheet: str | None = None
) -> tuple[str, list[str]]:
    """`decode` for a text file, and `sheet_as_csv` for a workbook."""
    if is_workbook(data):
        return sheet_as_csv(data, score, sheet)
    refuse_sheet(sheet)
    return decode(data, encoding)


def refuse_sheet(sheet: str | None) -> None:
    """For a file that is not a workbook."""
    if sheet is not None:
        raise Invalid("The option sheet is for workbooks, and this file is not one.", field="sheet")


def sheet_as_csv(content: bytes | Path, score: Score, sheet: str | None = None) -> tuple[str, list[str]]:
    """One sheet as CSV whose rows keep their numbers, and warnings about the choice.

    Args:
        content: An .xlsx, .xls or .ods file.
        score: Rates a row as the header.
        sheet: A name in any case, or else a number from 1. By default, the first of the sheets whose header
            scores highest; a hidden one only if no other fits.

    Raises:
        Unreadable: The workbook is damaged, encrypted or empty.
        TooLarge: It is beyond the limit on unpacked size or on cells.
        Invalid: It has no such sheet.
    """
    if (content.stat().st_size if isinstance(content, Path) else len(content)) > MAX_UNPACKED_BYTES:
        raise unpacks_too_far()
    data = content.read_bytes() if isinstance(content, Path) else content
    with _refusing_damage():
        from python_calamine import CalamineWorkbook

        surveyor = _surveyor(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    rows, warnings = _choose(book, surveyor, score, sheet)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return plain_lines(text.getvalue()), warnings


def _surveyor(data: bytes) -> Callable[[int], Survey]:
    if data.startswith(_COMPOUND_FILE):
        return survey_xls(data).__getitem__
    archive = ZipFile(io.BytesIO(data))
    check_unpacked_size(archive)
    names = {name.casefold().replace("\\", "/") for name in archive.namelist()}
    if len(names) < len(archive.namelist()) or ("content.xml" in names) == ("xl/workbook.xml" in names):
        raise ValueError("the archive is not one workbook")
    return survey_ods(archive).__getitem__ if "content.xml" in names else XlsxSurveyor(archive)


def _choose(
    book: "CalamineWorkbook", surveyor: Callable[[int], Survey], score: Score, sheet: str | None
) -> tuple[list[list[str]], list[str]]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names = book.sheet_names
    best: list[list[str]] = []
    best_rank, chosen, fitting, oversized = (False, False, -1), "", [], {}
    for index in range(len(names)) if sheet is None else [_index_of(sheet, names)]:
        about = book.sheets_metadata[index]
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        with _refusing_damage():
            survey = surveyor(index)
            if survey.is_too_large:
                oversized[about.name] = too_large(f"The sheet {quoted(about.name)}", survey)
                continue
            rows = _rows(book, index, survey, score)
        headers = ([cell.strip() for cell in row[:MAX_COLUMNS]] for row in rows[:HEADER_WITHIN_ROWS])
        fit = max(map(score, headers), default=0)
        fitting += [about.name] * (fit > 0)
        rank = (fit > 0, about.visible == SheetVisibleEnum.Visible, fit)
        if rank > best_rank and any(map(any, rows)):
            best, best_rank, chosen = rows, rank, about.name
    if oversized and not fitting:
        raise next(iter(oversized.values()))
    if not best:
        raise Unreadable(
            "The workbook is empty." if sheet is None else f"The sheet {quoted(sheet)} is empty."
        )
    others = [name for name in (fitting or names) if name != chosen and sheet is None]
    warnings = [f"Too large to look at: {listed('sheet', list(oversized))}."] if oversized else []
    if others:
        warnings.append(
            f"The sheet {quoted(chosen)} was read, not the {listed('sheet', others)}. "
            "The option sheet chooses another."
        )
    return best, warnings


def _index_of(sheet: str, names: list[str]) -> int:
    for keys in ([name.strip().casefold() for name in names], [str(n + 1) for n in range(len(names))]):
        if sheet.strip().casefold() in keys:
            return keys.index(sheet.strip().casefold())
    raise Invalid(
        f"The workbook has no sheet {quoted(sheet)}; it has the {listed('sheet', names, 12)}.", field="sheet"
    )


def _rows(book: "CalamineWorkbook", index: int, survey: Survey, score: Score) -> list[list[str]]:
    values = book.get_sheet_by_index(index).to_python(skip_empty_area=False)
    rows = [list(map(cell_text, row)) for row in values]
    rows += [[] for _ in range(survey.rows - len(rows))]
    for row in rows:
        row += [""] * (survey.columns - len(row))
    for (top, left), shown in survey.formats.items():
        if rows[top][left]:
            rows[top][left] = cell_text(values[top][left], shown)
    for (top, left), fault in survey.faults.items():
        rows[top][left] = fault
    for (top, left), height in survey.merged_down.items():
        # A merged value holds for each of its rows; a tall header does not.
        if height > 1 and top < survey.rows and left < survey.columns and not score([rows[top][left]]):
            for row in rows[top + 1 : top + height]:
                row[left] = rows[top][left]
    return rows


@contextmanager
def _refusing_damage() -> Iterator[None]:
    from python_calamine import CalamineError

    try:
        yield
    except BaseException as error:
        # A panic in the library's Rust is no Exception, and its class cannot be imported.
        is_damage = isinstance(error, (CalamineError, *_DAMAGE))
        if not is_damage and type(error).__name__ != "PanicException":
            raise
        raise Unreadable(
            "This is not a workbook that can be read: it is damaged, has a password, or is another kind of "
            "archive. Save it as .xlsx, .xls or .ods with no password, or save the sheet as CSV."
        ) from None
