"""Excel and OpenDocument workbooks."""

import zipfile
from pathlib import Path

import fastexcel

from app.config import Config
from app.errors import InvalidError, listed, quoted
from app.tables.formats.sheet_markup import measure_sheets, read_markup
from app.tables.formats.sheets import choose_sheet, sheet_cells
from app.tables.formats.unpacking import DAMAGE
from app.tables.layout.header import SAMPLE_ROWS, layout_of
from app.tables.limits import check_decompressed, check_shape
from app.tables.table import Cells, Format, ReadOptions, no_rows, unreadable
from engine.service_api import Notice

_PROTECTED = "The workbook is protected by a password. Save a copy without one."
_DAMAGED = (
    "The workbook is cut off, damaged or spread over too many cells. Save it again, or as CSV."
)


def read_workbook(path: Path, options: ReadOptions, config: Config) -> Cells:
    _check_container(path, config)
    try:
        reader = fastexcel.read_excel(path.read_bytes())
        sheets = reader.sheet_names
        if (sheet := choose_sheet(reader, options.sheet)) is None:
            raise no_rows() if options.sheet is None else _unknown_sheet(options.sheet, sheets)
        markup = read_markup(path, sheet)
        frame, stored = sheet_cells(reader, sheet, markup)
    except fastexcel.FastExcelError as error:
        raise unreadable(_PROTECTED if "assword" in str(error) else _DAMAGED) from None
    check_shape(config, frame.height - SAMPLE_ROWS, frame.width)
    layout = layout_of(frame.iter_rows(), options.header_row)
    warnings = list(layout.warnings)
    if options.sheet is None and len(sheets) > 1:
        message = (
            f"Read the sheet {quoted(sheet)}, of {listed(list(map(quoted, sheets)))}. Set 'sheet' "
            "for another."
        )
        warnings.append(Notice("sheet_chosen", message))
    if unsaved := markup.unsaved:
        message = (
            f"The formulas in {listed(unsaved, 5)} have no saved result, and count as missing. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
        warnings.append(Notice("formulas_not_saved", message))
    data_line = layout.data[0].line
    first_line = layout.header.line + 1 if layout.header else data_line
    return Cells(
        frame[first_line - 1 :],
        layout.header.cells if layout.header else [""] * frame.width,
        Format(type="xlsx", sheet=sheet, header_row=layout.header_row),
        first_line,
        warnings,
        set(stored),
        above_data=data_line - first_line,
        skipped=layout.skipped,
    )


def _check_container(path: Path, config: Config) -> None:
    with path.open("rb") as file:
        head = file.read(2**24)
    if not head.startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in head:
            raise unreadable(_PROTECTED)
        return
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except DAMAGE:
        raise unreadable(_DAMAGED) from None
    if any(member.flag_bits & 1 for member in members):
        raise unreadable(_PROTECTED)
    if not any(m.filename.startswith("xl/") or m.filename == "content.xml" for m in members):
        raise unreadable("This is a zip archive inside an archive. Send the table itself.")
    check_decompressed(config, sum(member.file_size for member in members))
    check_decompressed(config, measure_sheets(path, config.max_decompressed_bytes))


def _unknown_sheet(asked: str, sheets: list[str]) -> InvalidError:
    return InvalidError(
        "unknown_sheet",
        f"The workbook has no sheet {quoted(asked)}. Set 'sheet' to one of "
        f"{listed(list(map(quoted, sheets)), 30)}.",
    )
