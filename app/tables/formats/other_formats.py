"""Files that we do not read, named by their first bytes so that the refusal can say what to do."""

import re

from app.tables.table import unreadable

FORMATS = "CSV, TSV, xlsx, Parquet, Feather, JSON or JSON Lines"
_SAVE_AS_CSV = {
    rb"<stata_dta>|[f-s][\x01\x02]\x01\x00": ("a Stata file", "export delimited"),
    rb"\$FL[23]|.*SPSS PORT FILE": ("an SPSS file", "SAVE TRANSLATE /TYPE=CSV"),
    rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60": ("a SAS file", "PROC EXPORT DBMS=CSV"),
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": ("an R data file", "write.csv"),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "writetable"),
}
_OTHERS = {
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "an image",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"\x28\xb5\x2f\xfd": "a zstd archive",
    rb".{257}ustar[\x00 ][0 ][0\x00]": "a tar archive",
    rb"\x1f\x8b|\xfd7zXZ|BZh[1-9]1AY&SY": "compressed twice",
    rb"FEA1\x00": "in version 1 of Feather",
    rb"\xff{4}..\x00\x00": "an Arrow stream",
    rb"\x89HDF": "an HDF5 file",
    rb"SQLite format 3": "a SQLite database",
    rb"PARE\x15": "an encrypted Parquet file",
    # Text has hardly any control characters, unless it is UTF-16 and says so.
    rb"(?!\xff\xfe|\xfe\xff)(?:[^\1-\10\16-\31]*+.){10}": "binary",
}


def refuse_other_formats(head: bytes) -> None:
    for mark, (kind, command) in _SAVE_AS_CSV.items():
        if re.match(mark, head, re.DOTALL):
            raise unreadable(f"This is {kind}. Save it as CSV, with `{command}`, and send that.")
    for mark, kind in _OTHERS.items():
        if re.match(mark, head, re.DOTALL):
            raise unreadable(f"This file is {kind}. Send the table as {FORMATS}.")
