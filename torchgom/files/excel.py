"""Reading a sheet of a workbook."""

import csv
import io
import re
import zipfile
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import BinaryIO

from torchgom.files import size_limits
from torchgom.files.contents import FrameContents, choose_sheet
from torchgom.files.csv_reading import parse_text
from torchgom.files.libraries import require
from torchgom.files.source import Options

_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="(?:[A-Z]+\d+:)?([A-Z]+)(\d+)"')
_ODS_ENTRIES = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<manifest/>"}


def read_excel(path: Path, options: Options, id_column: str | None) -> FrameContents:
    """The sheet goes through the text reader, so titles, gaps and ids are treated as they are in a CSV file."""
    calamine = require("python_calamine", "excel", path)
    _check_size(path)
    with _opened(path) as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
    if options.sheet is None and len(shown) > 1:
        shown = [name for name in shown if book.get_sheet_by_name(name).width > 1] or shown
    sheet = book.get_sheet_by_name(choose_sheet(options.sheet, book.sheet_names, shown, path))
    text = io.StringIO()
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    csv.writer(text).writerows(map(_plain, row) for row in rows)
    return parse_text(text.getvalue().encode(), path, replace(options, sep=","), id_column, of_sheet=True)


def _opened(path: Path) -> BinaryIO:
    """Some programs write an .ods file without the entry that names its type, which calamine insists on."""
    if path.suffix.lower() == ".ods" and zipfile.is_zipfile(path):
        mended = io.BytesIO(path.read_bytes())
        with zipfile.ZipFile(mended, "a") as archive:
            for name in _ODS_ENTRIES.keys() - archive.namelist():
                archive.writestr(name, _ODS_ENTRIES[name])
        mended.seek(0)
        return mended
    return path.open("rb")


def _plain(cell: object) -> object:
    """Workbooks hold whole numbers as floats. 1.234 becomes 1.2340, so that its point cannot mark thousands."""
    if not isinstance(cell, float):
        return cell
    text = repr(cell)
    return int(cell) if cell.is_integer() else text + "0" if text[-4:-3] == "." else text


def _check_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        size_limits.check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as member:
                    extent = _EXTENT.search(member.read(4096))
                if extent:
                    columns = reduce(lambda total, letter: 26 * total + letter - ord("A") + 1, extent[1], 0)
                    size_limits.check_sheet(int(extent[2]), columns, path)
