"""The one sheet of an Excel workbook that has numbers, as lines of CSV."""

import csv
import io
import warnings
import zipfile
from typing import Any

from distrare.errors import InputError

_MOST_CELLS = 30_000_000  # empty ones included, which take no room in the file


def sheet_lines(data: bytes, most_bytes: int) -> list[str]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > most_bytes:
            raise InputError(f"unpacked, it is past the limit of {most_bytes >> 20} MiB.")
        with warnings.catch_warnings(action="ignore"):  # about styles that it cannot keep
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            sheets = {sheet.title: lines for sheet in shown if (lines := _lines(sheet))}
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"it is not a workbook that can be read ({error!r:.120}).") from None
    if len(sheets) > 1:
        raise InputError(f"the sheets {[*sheets]!r:.200} each have numbers. Save one by itself.")
    if not sheets:
        raise InputError("no sheet has numbers. Formulas count only with their saved values.")
    return sheets.popitem()[1]


def _lines(sheet: Any) -> list[str]:
    file, cells, digits = io.StringIO(), 0, False
    sheet.reset_dimensions()  # the stated ones may be wrong
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise InputError(f"the sheet {sheet.title!r} has over {_MOST_CELLS:,} cells.")
        texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        digits = digits or any(text.lstrip("-")[:1].isdecimal() for text in texts)
        csv.writer(file, lineterminator="\n").writerow(texts)
    return file.getvalue().rstrip("\n").split("\n") * digits
