"""Small requests that would cost a server dearly. The tests and the benchmark share them."""

import gzip
import io
import zipfile
from contextlib import suppress

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet

from tests.app.tables.files import workbook, zipped

LONG_PATH = "/" + "://:" * 15_000
STALLED_UPLOAD = b"POST /datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\na\n1\n"


def packed(content):
    return gzip.compress(content, 1)


def succeeds(request):
    with suppress(httpx.TransportError):
        return request().is_success
    return False


def repeated_parquet():
    """100,000 rows of one value of 200,000 characters."""
    column = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 200_000])
    content = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"a": column}), content, store_schema=False)
    return content.getvalue()


def _with_rows(rows):
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["x" * 32_000]]))) as book:
        files = {name: book.read(name) for name in book.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    files[sheet] = files[sheet].replace(b"</sheetData>", rows + b"</sheetData>")
    return zipped(files)


def repeated_workbook():
    row = b'<row r="%d"><c r="A%d" t="s"><v>0</v></c></row>'
    return _with_rows(b"".join(row % (at, at) for at in range(2, 200_000)))


def sparse_workbook():
    return _with_rows(b'<row r="1000000"><c r="BZ1000000"><v>1</v></c></row>')


def _rows(opening, closing):
    return lambda: opening + b"[1]," * 16_000_000 + b"[1]" + closing


def _keys(opening, closing):
    return lambda: opening + b",".join(b'"%d":0' % at for at in range(10**6)) + closing


JSON_FLOODS = {
    "rows": ("/predict", _rows(b'{"model":"m","rows":[', b"]}"), "MAX_PREDICT_ROWS"),
    "rows by path": ("/models/m/predict", _rows(b"[", b"]"), "IBR_"),
    "mlflow": (
        "/models/m/invocations",
        _rows(b'{"dataframe_split":{"data":[', b"]}}"),
        "JSON_VALUES",
    ),
    "tensor": ("/v2/models/m/infer", _rows(b'{"inputs":[{"data":[', b"]}]}"), "JSON_VALUES"),
    "features": ("/fits", _rows(b'{"features":[', b"]}"), "MAX_COLUMNS"),
    "keys": ("/predict", _keys(b"{", b"}"), "MAX_COLUMNS"),
    "keys in a row": ("/predict", _keys(b'{"model":"m","rows":[{', b"}]}"), "MAX_COLUMNS"),
    "keys in a scoring": ("/scorings", _keys(b"{", b"}"), "MAX_COLUMNS"),
}
