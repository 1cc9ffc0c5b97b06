"""Workbooks (.xlsx, .xls and .ods) as the CSV that the readers of tables take."""

from app.reading.workbooks.sheets import decode_any, is_workbook, refuse_sheet, sheet_as_csv

__all__ = ["decode_any", "is_workbook", "refuse_sheet", "sheet_as_csv"]
