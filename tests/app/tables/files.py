"""Writers of the binary formats."""

import io
import zipfile

import xlsxwriter


def workbook(**sheets):
    """Each sheet is a list of rows. A tuple is a formula and its result."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for line, row in enumerate(rows):
                for at, cell in enumerate(row):
                    if isinstance(cell, tuple):
                        sheet.write_formula(line, at, cell[0], None, cell[1])
                    else:
                        sheet.write(line, at, cell)
    return content.getvalue()


def parquet(frame):
    content = io.BytesIO()
    frame.write_parquet(content)
    return content.getvalue()


def feather(frame):
    return frame.write_ipc(None, compression="zstd").getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def column(*cells, separator=","):
    """A CSV file in which these cells are the column x."""
    return f"x{separator}g\n" + "".join(f'"{cell}"{separator}a\n' for cell in cells)
