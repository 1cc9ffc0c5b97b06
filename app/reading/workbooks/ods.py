"""Surveys of an OpenDocument spreadsheet (OpenDocument 1.3, part 3, section 9)."""

from itertools import product
from zipfile import ZipFile

from app.reading.workbooks.archives import Attributes, walk
from app.reading.workbooks.surveys import ERROR, PERCENTAGE, Survey, check_together

_VALUES = {f"office:{kind}value" for kind in ("", "string-", "date-", "time-", "boolean-")}
_VALUES |= {"office:value-type", "table:formula"}


def survey_ods(archive: ZipFile) -> list[Survey]:
    """Every sheet, in order. Raises TooLarge if together they are beyond the limits."""
    scan = _ContentScan()
    walk(archive, "content.xml", scan.start, scan.text)
    check_together(scan.surveys)
    return scan.surveys


class _ContentScan:
    """Equal rows and equal cells are stored once, with a count."""

    def __init__(self) -> None:
        self.surveys: list[Survey] = []
        self.rows = self.columns = range(0)
        self.copies = 0

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "table":
            check_together(self.surveys)
            self.surveys.append(Survey())
            self.rows, self.copies = range(0), 0
        elif tag == "table-row":
            self.rows = _following(self.rows, attributes.get("table:number-rows-repeated"))
            self.columns = range(0)
        elif tag in ("table-cell", "covered-table-cell"):
            self.columns = _following(self.columns, attributes.get("table:number-columns-repeated"))
            self.copies = 0
            if not attributes.keys().isdisjoint(_VALUES):
                self._cell(attributes)
        elif tag == "s" and self.copies:
            self.surveys[-1].characters += self.copies * abs(int(attributes.get("text:c", 1)))

    def text(self, text: str) -> None:
        if self.copies:
            self.surveys[-1].characters += self.copies * len(text)

    def _cell(self, attributes: Attributes) -> None:
        survey = self.surveys[-1]
        survey.reach(self.rows[-1], self.columns[-1])
        if survey.is_too_large:
            check_together(self.surveys)
        self.copies = len(self.rows) * len(self.columns)
        self.text(attributes.get("office:string-value", ""))
        if attributes.get("office:value-type") == "percentage":
            survey.formats.update(dict.fromkeys(product(self.rows, self.columns), PERCENTAGE))
        if attributes.get("calcext:value-type") == "error":
            survey.faults.update(dict.fromkeys(product(self.rows, self.columns), ERROR))
        if height := attributes.get("table:number-rows-spanned"):
            survey.merged_down[self.rows[0], self.columns[0]] = int(height)


def _following(earlier: range, count: str | None) -> range:
    return range(earlier.stop, earlier.stop + max(int(count or 1), 1))
