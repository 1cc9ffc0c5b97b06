"""Workbooks, written by three other libraries, read as the CSV that means the same."""

import io
import random
import re
import zipfile
from contextlib import suppress
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

import apportion
from app.reading.workbooks import archives, decode_any, surveys
from solver.errors import Invalid, TooLarge, Unreadable

FORMATS = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm", time: "hh:mm:ss", timedelta: "[h]:mm:ss"}


class Percent(float):
    pass


FORMATS[Percent] = "0.0%"


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def xlsx(sheets, far=False):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for top, row in enumerate(rows, 1):
            for left, value in enumerate(row, 1):
                sheet.cell(top, left, value).number_format = FORMATS.get(type(value), "General")
    if far:
        sheet["XFD1048576"] = 1
    return saved(book)


def xls(sheets, far=False):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for top, row in enumerate(rows):
            for left, value in enumerate(row):
                style = xlwt.easyxf(num_format_str=FORMATS.get(type(value), "General"))
                sheet.write(top, left, value / timedelta(1) if isinstance(value, timedelta) else value, style)
    if far:
        sheet.write(65535, 255, 1)
    return saved(book)


def ods_cell(value):
    if isinstance(value, str):
        cell = TableCell(valuetype="string")
        cell.addElement(P(text=value))
        return cell
    if isinstance(value, date):
        return TableCell(valuetype="date", datevalue=value.isoformat())
    if isinstance(value, time):
        return TableCell(valuetype="time", timevalue=value.strftime("PT%HH%MM%SS"))
    if isinstance(value, timedelta):
        hours, seconds = divmod(int(value.total_seconds()), 3600)
        return TableCell(valuetype="time", timevalue=f"PT{hours}H{seconds // 60:02}M00S")
    return TableCell(valuetype="percentage" if isinstance(value, Percent) else "float", value=value)


def ods(sheets, far=False):
    book = OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(table := Table(name=name))
        for row in rows:
            table.addElement(line := TableRow())
            for cell in map(ods_cell, row) if row else [TableCell()]:
                line.addElement(cell)
        # LibreOffice pads a sheet out to its last row and column.
        table.addElement(line := TableRow(numberrowsrepeated=1_000_000))
        line.addElement(TableCell(numbercolumnsrepeated=16_000))
    if far:
        line.addElement(ods_cell(1))
    return saved(book)


def read(data, **options):
    return decode_any(data, lambda cells: len({"name", "rate"} & set(cells)), **options)


every_format = pytest.mark.parametrize("write", [xlsx, xls, ods])


@every_format
def test_values_keep_their_meaning_and_rows_their_numbers(write):
    values = {
        '"a, ""b"""': 'a, "b"',
        "3": 3,
        "1.2340": 1.234,
        "0.3": 0.1 + 0.2,
        "99.95%": Percent(0.9995),
        "100%": Percent(1),
        "2025-03-04": date(2025, 3, 4),
        "2025-03-04 14:05:00": datetime(2025, 3, 4, 14, 5),
        "01:30:00": time(1, 30),
        "PT26H30M00S" if write is ods else "26:30:00": timedelta(hours=26.5),
    }
    text, warnings = read(write({"S": [[], ["name"], list(values.values())]}))
    assert (text.splitlines()[2], warnings) == (",".join(values), [])


@every_format
def test_the_choice_of_sheet(write):
    data = write({"Notes": [["hello"]], "Old": [["name"], ["a"]], "New": [["name", "rate"], ["b", 2]]})
    text, (warning,) = read(data)
    assert text == "name,rate\nb,2\n"
    assert "'New' was read, not the sheet 'Old'" in warning
    assert read(data, sheet="old") == read(data, sheet="2") == ("name\na\n", [])
    with pytest.raises(Invalid, match="'Notes', 'Old'"):
        read(data, sheet="Other")
    with pytest.raises(Invalid, match="is for workbooks"):
        read(b"name\na\n", sheet="Old")


MACHINES = [["Machine", "Cycle time (s)", "MTBF (h)"], ["Saw", 20, 80]]


def test_a_log_of_stoppages_is_found_beside_the_sheet_of_machines():
    stoppages = [["Saw", datetime(2026, 6, day, 8), datetime(2026, 6, day, 8, 30)] for day in (1, 2, 4)]
    data = xlsx({"Machines": MACHINES, "Downtime": [["Machine", "Stopped", "Restarted"], *stoppages]})
    (saw,) = apportion.estimate(data, time_unit="min").nodes
    assert (saw.outages, saw.mttr) == (3, 30)


@pytest.mark.parametrize("read_log", [apportion.estimate, apportion.fit])
def test_the_refusal_of_a_log_names_the_sheet_that_was_read(read_log):
    with pytest.raises(apportion.ApportionError) as refusal:
        read_log(xlsx({"Machines": MACHINES, "More machines": MACHINES}))
    assert "The sheet 'Machines' was read" in refusal.value.facts["warnings"][0]


@every_format
def test_a_far_cell_is_refused_before_it_is_loaded(write):
    with pytest.raises(TooLarge, match="stray cell"):
        read(write({"S": [["name"], ["a"]]}, far=True))


def test_merged_cells_units_errors_and_formulas_are_not_lost():
    book = openpyxl.Workbook()
    for row in (["name", "rate", "mttr"], ["a", 5, 2], ["b", None, "#DIV/0!"], ["c", 7, "=C2*2"]):
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.active["C2"].number_format = '0.0 "min"'
    assert read(saved(book))[0].splitlines()[1:] == [
        "a,5,2min",
        "b,5,=error",
        "c,7,=formula with no saved value",
    ]


def test_the_limit_on_unpacked_size(monkeypatch):
    file = io.BytesIO(xlsx({"S": [["name"]]}))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**21))
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 2**20 + 2**19)
    with pytest.raises(TooLarge, match="unpacks"):
        read(file.getvalue())


def xlsx_with_shared_strings(sheets):
    """As Excel stores text; openpyxl may write it into each cell."""
    texts = {}

    def shared(match):
        return f't="s"><v>{texts.setdefault(match[1], len(texts))}</v>'

    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(xlsx(sheets))) as source, zipfile.ZipFile(file, "w") as archive:
        parts = {name: source.read(name).decode() for name in source.namelist()}
        parts = {name: re.sub('t="inlineStr"><is>(.*?)</is>', shared, part) for name, part in parts.items()}
        if texts:
            parts["xl/sharedStrings.xml"] = f"<sst>{''.join(f'<si>{text}</si>' for text in texts)}</sst>"
        for name, part in parts.items():
            archive.writestr(name, part)
    return file.getvalue()


@pytest.mark.parametrize("write", [xlsx_with_shared_strings, xls, ods])
def test_text_that_is_stored_once_counts_in_every_cell(write, monkeypatch):
    texts = [letter * length for letter in "a\u0416" for length in (1, 4_100, 9_000, 20_000)]
    data = write({"S": [texts] * 5})
    size = 5 * sum(map(len, texts))
    monkeypatch.setattr(surveys, "MAX_UNPACKED_BYTES", size)
    assert read(data)[0].splitlines()[4] == ",".join(texts)
    monkeypatch.setattr(surveys, "MAX_UNPACKED_BYTES", size - 1)
    with pytest.raises(TooLarge, match="unpacks"):
        read(data)


@every_format
def test_damage_is_a_refusal(write):
    data, generator = write({"S": [["name", "rate"], ["a", 1]]}), random.Random(0)
    with pytest.raises(Unreadable, match="damaged"):
        read(data[: len(data) // 2])
    for _ in range(40):
        damaged = bytearray(data)
        damaged[generator.randrange(8, len(data))] ^= 1 << generator.randrange(8)
        with suppress(Unreadable, TooLarge):
            assert read(bytes(damaged))[0].endswith("\n")
