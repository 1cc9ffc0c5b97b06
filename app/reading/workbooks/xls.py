"""Surveys of an Excel 97-2003 workbook: records ([MS-XLS]) in a stream of a compound file ([MS-CFB])."""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from app.reading.workbooks.surveys import ERROR, PERCENT_FORMATS, Shown, Survey, check_together, shown_by

_END, _SHEET, _FORMAT, _STYLE, _PASSWORD = 0x0A, 0x85, 0x41E, 0xE0, 0x2F
_FORMULA, _BOOLEAN_OR_ERROR, _NUMBERS, _MERGED, _BEGIN = 0x06, 0x205, 0xBD, 0xE5, 0x809
_STRINGS, _CONTINUED, _SHARED_STRING = 0xFC, 0x3C, 0xFD
# Each starts with a row, a column and a style. The others are Number, RK, Label and RString.
_CELLS = {_FORMULA, _BOOLEAN_OR_ERROR, 0x203, 0x27E, 0x204, 0xD6, _SHARED_STRING}
_LAST_SECTOR = 0xFFFFFFFA
_SMALL_STREAM, _SMALL_SECTOR = 4096, 64


def survey_xls(data: bytes) -> list[Survey]:
    """Every sheet, in order. Raises TooLarge if together they are beyond the limits."""
    stream = _workbook_stream(data)
    codes, used, offsets, is_unicode = dict(PERCENT_FORMATS), [], [], True
    strings: list[bytes] = []
    in_strings = False
    for kind, body in _records(stream, 0):
        if in_strings := kind == _STRINGS or (in_strings and kind == _CONTINUED):
            strings.append(body)
        if kind == _PASSWORD:
            raise ValueError("the workbook is encrypted")
        if kind == _BEGIN:
            is_unicode = body[1] >= 6
        elif kind == _SHEET:
            offsets.append(int.from_bytes(body[:4], "little"))
        elif kind == _STYLE:
            used.append(int.from_bytes(body[2:4], "little"))
        elif kind == _FORMAT:
            encoding = "utf-16-le" if is_unicode and body[4] & 1 else "latin-1"
            codes[int.from_bytes(body[:2], "little")] = body[5 if is_unicode else 3 :].decode(encoding)
    if len(set(offsets)) < len(offsets):
        raise ValueError("two sheets are in one place")
    styles = {index: shown for index, code in enumerate(used) if (shown := shown_by(codes.get(code, "")))}
    lengths = list(_string_lengths(strings))
    surveys = [_survey(stream, offset, styles, lengths) for offset in offsets]
    check_together(surveys)
    return surveys


def _survey(stream: bytes, offset: int, styles: dict[int, Shown], lengths: list[int]) -> Survey:
    survey = Survey()
    for kind, body in _records(stream, offset):
        if kind == _MERGED:
            for top, bottom, left, _ in struct.iter_unpack("<4H", body[2:]):
                survey.merged_down[top, left] = bottom - top + 1
        elif kind in _CELLS or kind == _NUMBERS:
            row, first = struct.unpack_from("<2H", body)
            for column, at in enumerate(range(4, len(body) - 2, 6) if kind == _NUMBERS else [4], first):
                survey.reach(row, column)
                if shown := styles.get(int.from_bytes(body[at : at + 2], "little")):
                    survey.formats[row, column] = shown
            if kind == _SHARED_STRING:
                survey.characters += lengths[int.from_bytes(body[6:10], "little")]
            if (kind == _BOOLEAN_OR_ERROR and body[7]) or (
                kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff"
            ):
                survey.faults[row, first] = ERROR
    return survey


def _string_lengths(records: list[bytes]) -> Iterator[int]:
    """A shared string is stored once, but copied into each cell that uses it ([MS-XLS] 2.5.293)."""
    data, ends, at = b"".join(records), list(accumulate(map(len, records))), 8
    while at + 3 <= len(data):
        length, flags = struct.unpack_from("<HB", data, at)
        runs_end = at + 3 + 2 * bool(flags & 8)
        text_at = runs_end + 4 * bool(flags & 4)
        trailer = 4 * int.from_bytes(data[at + 3 : runs_end], "little")
        trailer += int.from_bytes(data[runs_end:text_at], "little")
        at, left = text_at, length
        # Text that runs on into the next record says again there how wide its characters are.
        while left << (flags & 1) > (room := (end := ends[bisect_left(ends, at)]) - at):
            left -= room >> (flags & 1)
            flags, at = data[end], end + 1
        at += (left << (flags & 1)) + trailer
        yield length


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, at)
        if kind == _END:
            return
        yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _workbook_stream(data: bytes) -> bytes:
    size = {9: 512, 12: 4096}[data[30]]
    sectors = data[size:]
    directory_at, _, _, small_table_at, _, more_at = struct.unpack_from("<6I", data, 48)
    table_at = _numbers(data[76:512])
    while more_at < _LAST_SECTOR and len(table_at) * size < len(data):
        *more, more_at = _numbers(sectors[more_at * size : (more_at + 1) * size])
        table_at += more
    table = _numbers(b"".join(sectors[at * size : (at + 1) * size] for at in table_at))
    directory = _chain(sectors, size, table, directory_at)
    entries = {
        directory[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0].casefold(): at
        for at in range(0, len(directory), 128)
    }
    start, length = struct.unpack_from("<2I", directory, (entries.get("workbook") or entries["book"]) + 116)
    if length >= _SMALL_STREAM:
        return _chain(sectors, size, table, start)[:length]
    small_sectors = _chain(sectors, size, table, struct.unpack_from("<I", directory, 116)[0])
    small_table = _numbers(_chain(sectors, size, table, small_table_at))
    return _chain(small_sectors, _SMALL_SECTOR, small_table, start)[:length]


def _chain(sectors: bytes, size: int, table: list[int], at: int) -> bytes:
    parts: list[bytes] = []
    while at < _LAST_SECTOR:
        if len(parts) * size > len(sectors):
            raise ValueError("a chain of sectors loops")
        parts.append(sectors[at * size : (at + 1) * size])
        at = table[at]
    return b"".join(parts)


def _numbers(data: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(data) // 4}I", data))
