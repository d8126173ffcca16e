"""A table inside gzip, bz2, xz or a zip archive, unpacked within the limit on its size."""

import bz2
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from zlib_ng import gzip_ng, zlib_ng

from app.config import MIB, Config
from app.errors import listed, quoted
from app.tables.limits import check_decompressed
from app.tables.table import Compression, unreadable

_SIGNATURES: dict[Compression, re.Pattern[bytes]] = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
}
_DOCUMENTATION = re.compile(r"(read_?me|licen[cs]e|metadata).*|.*\.(md|pdf|html?|names)", re.I)
# Few tables shrink by more than this.
SUSPECT_RATIO = 20
# The libraries' ways of saying that a packed file is damaged.
DAMAGE: tuple[type[Exception], ...] = (
    EOFError,
    OSError,
    ValueError,
    RuntimeError,
    zlib.error,
    cast(type[Exception], zlib_ng.error),  # its stub has the wrong type
    lzma.LZMAError,
    zipfile.BadZipFile,
)


def compression_of(path: Path, head: bytes) -> Compression | None:
    found = next((name for name, mark in _SIGNATURES.items() if mark.match(head)), None)
    return None if found == "zip" and not _is_plain_archive(path) else found


def _is_plain_archive(path: Path) -> bool:
    """Workbooks are zip archives too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not any(n.startswith("xl/") or n == "content.xml" for n in archive.namelist())
    except DAMAGE:
        raise unreadable("The workbook or zip file is cut off or damaged. Send it again.") from None


def unpack(source: Path, compression: Compression, target: Path, config: Config) -> Path:
    suspect_bytes = SUSPECT_RATIO * source.stat().st_size
    with target.open("wb") as unpacked:
        for chunk in _chunks(source, compression):
            size = unpacked.tell() + len(chunk)
            check_decompressed(config, size)
            if unpacked.tell() <= suspect_bytes < size:
                _measure(source, compression, config)
            unpacked.write(chunk)
    return target


def _measure(source: Path, compression: Compression, config: Config) -> None:
    """Unpacks without writing, which finds a file too large many times sooner."""
    for size in accumulate(map(len, _chunks(source, compression))):
        check_decompressed(config, size)


def _chunks(source: Path, compression: Compression) -> Iterator[bytes]:
    openers: dict[Compression, Any] = {
        "gzip": gzip_ng.open,  # twice as fast as zlib on a table, and 10 to 40 times on repeats
        "bz2": bz2.open,
        "xz": lzma.open,
        "zip": _only_member,
    }
    try:
        with openers[compression](source) as packed:
            yield from iter(lambda: packed.read(MIB // 4), b"")
    except DAMAGE:
        raise unreadable(f"The {compression} file is cut off or damaged. Send it again.") from None


@contextmanager
def _only_member(source: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(source) as archive:
        files = {
            member: PurePosixPath(member.filename).name
            for member in archive.infolist()
            if not re.search(r"^__MACOSX/|(^|/)\.[^./]|/$", member.filename)
        }
        tables = [m for m, name in files.items() if not _DOCUMENTATION.fullmatch(name)] or [*files]
        if len(tables) != 1:
            names = listed([quoted(member.filename) for member in tables]) or "no file"
            raise unreadable(f"The zip archive holds {names}. Send one table.")
        if tables[0].flag_bits & 1:
            raise unreadable("The zip archive is protected by a password. Send it without one.")
        with archive.open(tables[0]) as member:
            yield member
