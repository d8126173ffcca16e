import bz2
import gzip
import json
import lzma
import random

import polars as pl
import pytest

from app.config import Config
from app.errors import TooLargeError
from app.tables.formats.unpacking import compression_of, unpack
from tests.app.tables.files import feather, parquet, workbook, zipped

ROWS = [["a", "b", "c"], *[[1.5, 2, 3]] * 5]
RECORDS = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
FILES = {
    "csv": b"a,b,c\n" + b"1.5,2,3\n" * 5,
    "json": json.dumps(RECORDS).encode(),
    "jsonl": "\n".join(map(json.dumps, RECORDS)).encode(),
    "parquet": parquet(pl.DataFrame(RECORDS)),
    "xlsx": workbook(data=ROWS),
}
PACKED = {
    "gzip": gzip.compress(FILES["csv"]),
    "bz2": bz2.compress(FILES["csv"]),
    "xz": lzma.compress(FILES["csv"]),
    "zip": zipped({"t.csv": FILES["csv"]}),
    "feather": feather(pl.DataFrame(RECORDS)),
}
FILES |= PACKED
# The container that Excel puts an encrypted workbook in, and the name of its stream.
PROTECTED = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + "EncryptedPackage".encode("utf-16-le")
UNREADABLE = {
    "binary": (random.Random(0).randbytes(2000), "binary"),
    "pdf": (b"%PDF-1.7\n", "PDF"),
    "html": (b"<!DOCTYPE html>\n<p>Sign in", "HTML"),
    "stata 114": (b"r\x02\x01\x00\x04\x00" + bytes(200), "export delimited"),
    "stata 118": (b"<stata_dta><header><release>118</release>", "Stata"),
    "spss": (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
    "sas transport": (b"HEADER RECORD*******LIBV8   HEADER RECORD!!!!!!!", "SAS"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "PROC EXPORT"),
    "r": (gzip.compress(b"X\n\0\0\0\x03\0\x04"), "write.csv"),
    "two tables": (zipped({"a.csv": "x\n1\n", "b.csv": "x\n2\n"}), "'a.csv', 'b.csv'"),
    "protected": (PROTECTED, "password"),
    "open quote": ('a,b\n1,"x"\n2,"y"\n3,"z', "line 4"),
    "long row": ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3"),
    "uneven json": ('{"a": [1], "b": [1, 2]}', "differ in length"),
    "fenced json": (b"```json\n" + FILES["json"] + b"\n```\n", "not valid JSON"),
}


@pytest.mark.parametrize(
    "content", ["", "\ufeff", "\n \n", ",,\n,,\n", "a,b\n", "[]", '{"columns":["a"],"data":[]}']
)
def test_empty(refusal, content):
    error = refusal(content)
    assert (error.status, error.code) == (422, "empty_table")


@pytest.mark.parametrize("case", UNREADABLE)
def test_unreadable(refusal, case):
    content, cause = UNREADABLE[case]
    error = refusal(content)
    assert (error.status, error.code) == (422, "unreadable_file")
    assert cause in error.detail


@pytest.mark.parametrize("kind", FILES)
def test_cut_off(refusal, kind):
    assert refusal(FILES[kind][:-3]).code == "unreadable_file"


@pytest.mark.parametrize("kind", FILES)
def test_rows_and_columns_up_to_the_limit(read, refusal, kind):
    assert read(FILES[kind], {"max_rows": 5, "max_columns": 3}).values["a"] == [1.5] * 5
    for setting, limit in [("max_rows", 4), ("max_columns", 2)]:
        error = refusal(FILES[kind], {setting: limit})
        assert error.status == 413
        assert f"IBR_{setting.upper()}" in error.detail


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        *((kind, "max_decompressed_bytes") for kind in (*PACKED, "xlsx", "parquet")),
        ("json", "max_json_bytes"),
    ],
)
def test_size_limits(refusal, kind, setting):
    error = refusal(FILES[kind], {setting: 20})
    assert error.status == 413
    assert f"IBR_{setting.upper()}" in error.detail


def test_json_nesting(refusal):
    assert refusal("[" * 40 + "]" * 40).code == "too_deep"


@pytest.mark.parametrize(
    ("content", "options", "code", "hint"),
    [
        (FILES["xlsx"], {"sheet": "other"}, "unknown_sheet", "'data'"),
        ("a\n1\n", {"header_row": 9}, "invalid_header_row", "Line 9"),
        ("price\n1\n", {"types": {"prise": "text"}}, "unknown_column", "Did you mean 'price'"),
        ("ab,AB\n1,2\n", {"types": {"Ab": "text"}}, "ambiguous_column", "'ab' or 'AB'"),
        (b"a\n\xe9\n", {"encoding": "utf-8"}, "unreadable_file", "'encoding'"),
    ],
    ids=["sheet", "header_row", "unknown name", "ambiguous name", "encoding"],
)
def test_an_override_that_does_not_fit(refusal, content, options, code, hint):
    error = refusal(content, **options)
    assert error.code == code
    assert hint in error.detail


def test_a_workbook_that_lost_bytes_in_its_middle(refusal):
    """Its directory then places the first members before the file's start."""
    content = FILES["xlsx"]
    directory = content.index(b"PK\x01\x02")
    assert refusal(content[:30] + content[directory:]).code == "unreadable_file"


@pytest.mark.parametrize("row", ["1,2", '"a\nb",2', "1 2", '{"a": 1}', ""])
def test_too_many_rows_are_refused_before_any_is_parsed(refusal, monkeypatch, row):
    monkeypatch.delattr("polars.read_csv")
    monkeypatch.delattr("app.tables.formats.json_tables.parse_json")
    content = f"{row or '1,2'}\n" * 9 + f"{row}\n" * 1200
    assert "IBR_MAX_ROWS" in refusal(content, {"max_rows": 100}).detail


def test_line_breaks_within_cells_are_not_rows(read):
    note = "line\n" * 40 + "end"
    content = "note,size\n" + f'"{note}",2\n' * 50
    assert read(content, {"max_rows": 50}).values["note"] == [note] * 50


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_a_file_that_unpacks_past_the_limit_is_refused_before_it_is_written(tmp_path, pack):
    source, target = tmp_path / "packed", tmp_path / "unpacked"
    source.write_bytes(pack(bytes(2**20)) * 20)
    compression = compression_of(source, source.read_bytes())
    with pytest.raises(TooLargeError):
        unpack(source, compression, target, Config(max_decompressed_bytes=19 * 2**20))
    assert target.stat().st_size < 2**20
