"""Surveys of an Office Open XML workbook (ECMA-376, part 1, section 18)."""

import re
from contextlib import suppress
from functools import lru_cache
from zipfile import ZipFile

from app.reading.workbooks.archives import Attributes, elements, walk
from app.reading.workbooks.surveys import (
    ERROR,
    PERCENT_FORMATS,
    UNCALCULATED,
    Place,
    Shown,
    Survey,
    shown_by,
)

_REFERENCE = re.compile(r"([A-Za-z]{1,7})([0-9]{1,10})")


class XlsxSurveyor:
    """Sheets are surveyed one at a time, as they are loaded."""

    def __init__(self, archive: ZipFile) -> None:
        self.archive = archive
        links = elements(archive, "xl/_rels/workbook.xml.rels")
        targets = {link["Id"]: link["Target"] for tag, link in links if tag == "Relationship"}
        self.parts = [
            "xl/" + targets[value].removeprefix("/").removeprefix("xl/")
            for tag, sheet in elements(archive, "xl/workbook.xml")
            for key, value in sheet.items()
            if tag == "sheet" and key.endswith(":id")
        ]
        self.styles = _styles(archive)
        self.lengths = _string_lengths(archive)

    def __call__(self, index: int) -> Survey:
        scan = _SheetScan(self.styles, self.lengths)
        walk(self.archive, self.parts[index], scan.start, scan.text)
        return scan.survey


class _SheetScan:
    def __init__(self, styles: dict[str, Shown], lengths: list[int]) -> None:
        self.styles, self.lengths = styles, lengths
        self.survey = Survey()
        self.row = self.column = -1
        self.cell: Attributes = {}
        self.inside = ""

    def start(self, tag: str, attributes: Attributes) -> None:
        self.inside = tag
        if tag == "c":
            self.cell = attributes
            self.row, self.column = (
                _place(attributes["r"]) if "r" in attributes else (self.row, self.column + 1)
            )
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 2)) - 1, -1
        elif tag in ("v", "is"):
            self.survey.reach(self.row, self.column)
        elif tag == "f" and self.cell.get("t") != "str":
            self.survey.reach(self.row, self.column)
            self.survey.faults[self.row, self.column] = UNCALCULATED
        elif tag == "mergeCell":
            corners = [_place(corner) for corner in attributes["ref"].split(":")]
            self.survey.merged_down[corners[0]] = corners[-1][0] - corners[0][0] + 1

    def text(self, text: str) -> None:
        if self.inside != "v" or text.isspace():
            return
        place, kind = (self.row, self.column), self.cell.get("t")
        self.survey.faults.pop(place, None)
        if kind == "s":
            self.survey.characters += self.lengths[int(text)]
        elif kind == "e":
            self.survey.faults[place] = ERROR
        elif shown := self.styles.get(self.cell.get("s", "0")):
            self.survey.formats[place] = shown


def _styles(archive: ZipFile) -> dict[str, Shown]:
    codes, used, section = dict(PERCENT_FORMATS), [], ""
    for tag, attributes in elements(archive, "xl/styles.xml"):
        if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
            section = tag
        elif (section, tag) == ("numFmts", "numFmt"):
            codes[int(attributes["numFmtId"])] = attributes.get("formatCode", "")
        elif (section, tag) == ("cellXfs", "xf"):
            used.append(int(attributes.get("numFmtId", 0)))
    return {str(index): shown for index, code in enumerate(used) if (shown := shown_by(codes.get(code, "")))}


def _string_lengths(archive: ZipFile) -> list[int]:
    """A shared string is stored once, but copied into each cell that uses it."""
    lengths = [0]

    def start(tag: str, _: Attributes) -> None:
        if tag == "si":
            lengths.append(0)

    def text(text: str) -> None:
        lengths[-1] += len(text)

    with suppress(KeyError):
        walk(archive, "xl/sharedStrings.xml", start, text)
    return lengths[1:]


def _place(reference: str) -> Place:
    if not (match := _REFERENCE.fullmatch(reference)):
        raise ValueError("not a cell's reference")
    return int(match[2]) - 1, _column(match[1])


@lru_cache(maxsize=1024)
def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1])) - 1
