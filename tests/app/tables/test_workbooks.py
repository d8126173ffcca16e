"""What a sheet shows that its cells alone do not say."""

import io
import zipfile

import pytest
import xlsxwriter

from tests.app.tables.files import workbook, zipped


def sheet_of(fill):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        fill(book, book.add_worksheet())
    return content.getvalue()


@pytest.mark.parametrize("hours", [[5, 20.5], [5, 30.5, 9000]])
def test_elapsed_time_is_seconds(read, hours):
    def fill(book, sheet):
        sheet.write("B1", "took")
        sheet.write_column("B2", [h / 24 for h in hours], book.add_format({"num_format": "[h]:mm"}))

    assert read(sheet_of(fill)).values == {"took": [3600 * h for h in hours]}


def test_merged_cells_hold_for_each_of_their_rows_and_columns(read):
    def fill(book, sheet):
        merged = {"B1:F1": "Title", "B3:B4": "site", "C3:D3": "Temp", "E3:F3": "Rain"}
        for cells, text in (merged | {"B5:B6": "N", "B7:B8": "S"}).items():
            sheet.merge_range(cells, text)
        sheet.write_row("C4", ["min", "max"] * 2)
        for row in range(4):
            sheet.write_row(4 + row, 2, [row, 9, 1.5, 2])

    table = read(sheet_of(fill))
    assert list(table.values) == ["site", "Temp min", "Temp max", "Rain min", "Rain max"]
    assert table.values["site"] == list("NNSS")


def test_formulas_with_no_saved_result_are_reported(read):
    saved = workbook(data=[["x", "y"], [1, ("=A2*7", 7)], [2, ("=A3*7", 14)]])
    with zipfile.ZipFile(io.BytesIO(saved)) as book:
        unsaved = {
            name: book.read(name).replace(b"<v>14</v>", b"<v />") for name in book.namelist()
        }
    assert not read(saved).warnings
    assert "in B3 have" in read(zipped(unsaved)).warnings["formulas_not_saved"]


@pytest.mark.parametrize(
    ("form", "stored", "values"),
    [("00000", [1234, 90210], ["01234", "90210"]), ("mm:ss.0", [90.5 / 86_400], [90.5])],
)
def test_a_format_that_changes_the_meaning(read, form, stored, values):
    def fill(book, sheet):
        sheet.write("A1", "x")
        sheet.write_column("A2", stored, book.add_format({"num_format": form}))

    assert read(sheet_of(fill)).values == {"x": values}


FIGURES = [["year", "x"], *([2000 + n, n / 4] for n in range(5))]
WORDS = [["colour", "sold"], *[["red", "yes"], ["blue", "no"]] * 5]


@pytest.mark.parametrize("data", [FIGURES, WORDS])
@pytest.mark.parametrize(
    "prose",
    [
        [["Sheet", "Holds"], ["Labels", "Codes"], ["Data", "Figures"], ["Notes", "Sources"]],
        [["No", "Sheet"], [1, "Labels"], [2, "Data"], [3, "Notes"], [4, "Terms"]],
        [["Title", "Sales"], ["Version", 2], ["Year", 2024], ["Unit", "kg"], ["By", "Office"]],
        [[f"Note {n}", f"The {n}th thing to know"] for n in range(40)],
        [[f"Paragraph {n} of the terms"] for n in range(40)],
    ],
)
def test_a_sheet_of_prose_is_passed_over(read, prose, data):
    assert read(workbook(about=prose, data=data, more=FIGURES)).format.sheet == "data"
