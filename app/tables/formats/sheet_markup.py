"""What an xlsx sheet says of its cells that the workbook library does not pass on."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from app.tables.formats.unpacking import DAMAGE

_BUILT_IN_FORMATS = {"45": "mm:ss", "46": "[h]:mm:ss", "47": "mm:ss.0"}
_ELAPSED = re.compile(r"\[(hh?|mm?|ss?)\]|mm?:ss", re.IGNORECASE)
_PADDED = re.compile("0{3,20}$")
MOST_UNSAVED = 100
SHORTEST_CELL = len('<c t="s"><v>0</v></c>')
_DAMAGE = (*DAMAGE, ElementTree.ParseError, LookupError)
_SHARED = re.compile(rb't="s"[^<>]{0,99}><v>([0-9]{1,9})<')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_UNSAVED = re.compile(
    rb'<c r="([A-Z]{1,3}[0-9]{1,7})"(?![^<>]{0,99}t="str")[^<>]*><f[^<>]*>(?:[^<>]*</f>)?'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


@dataclass
class Markup:
    """Rows and columns count from 0."""

    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first and last row
    unsaved: list[str] = field(default_factory=list)  # formulas with no result, such as B2
    elapsed: set[int] = field(default_factory=set)  # columns formatted as [h]:mm or mm:ss
    padded: dict[int, int] = field(default_factory=dict)  # the width of those formatted as 00000


def read_markup(path: Path, sheet: str) -> Markup:
    """Empty for xls and ods."""
    markup = Markup()
    with (
        suppress(*_DAMAGE),
        zipfile.ZipFile(path) as book,
    ):
        styles = _telling_styles(book)
        styled = re.compile(rb'<c r="([A-Z]{1,3})[0-9]+"(?: t="n")? s="(%b)"' % b"|".join(styles))
        for piece in _pieces(book, _member(book, sheet)):
            markup.merged += [
                (_column(letters), int(first) - 1, int(last) - 1)
                for letters, first, last in _MERGED.findall(piece)
            ]
            if b"<f" in piece and len(markup.unsaved) < MOST_UNSAVED:
                markup.unsaved += [cell.decode() for cell in _UNSAVED.findall(piece)]
            for letters, style in set(styled.findall(piece)) if styles else ():
                if _PADDED.match(code := styles[style]):
                    markup.padded[_column(letters)] = len(code)
                else:
                    markup.elapsed.add(_column(letters))
    return markup


def measure_sheets(path: Path, limit: int) -> int:
    """The bytes of shared text in the largest sheet, if they could be over the limit."""
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as book:
        sheets = [each for each in book.infolist() if each.filename.startswith("xl/worksheets/")]
        lengths = []
        with book.open("xl/sharedStrings.xml") as shared:
            for _, item in ElementTree.iterparse(shared):
                if item.tag.endswith("}si"):
                    lengths.append(len("".join(item.itertext()).encode()))
                    item.clear()
        longest, sizes = max(lengths, default=0), [0]
        for sheet in sheets:
            if sheet.file_size // SHORTEST_CELL * longest > limit:
                used = (
                    int(at)
                    for piece in _pieces(book, sheet.filename)
                    for at in _SHARED.findall(piece)
                )
                sizes.append(sum(lengths[at] for at in used if at < len(lengths)))
        return max(sizes)
    return 0


def _member(book: zipfile.ZipFile, sheet: str) -> str:
    listed = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    ids = {
        each.get("name"): value
        for each in listed
        for key, value in each.items()
        if key.endswith("}id")
    }
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): link.get("Target", "") for link in links}[ids[sheet]]
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _telling_styles(book: zipfile.ZipFile) -> dict[bytes, str]:
    """By their numbers, the formats that change what a cell means."""
    if "xl/styles.xml" not in book.namelist():
        return {}
    styles = ElementTree.fromstring(book.read("xl/styles.xml"))
    formats = _BUILT_IN_FORMATS | {
        each.get("numFmtId", ""): each.get("formatCode", "")
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    used = (formats.get(xf.get("numFmtId", ""), "") for xf in styles.iterfind("{*}cellXfs/{*}xf"))
    return {
        b"%d" % at: code
        for at, code in enumerate(used)
        if _ELAPSED.match(code) or _PADDED.match(code)
    }


def _pieces(book: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """Each ends before a cell or a merged range, so that none is cut in two."""
    rest = b""
    with book.open(member) as file:
        while chunk := file.read(2**22):
            piece = rest + chunk
            cut = max(piece.rfind(b"<c "), piece.rfind(b"<mergeCell "), len(piece) - 2**16, 0)
            yield piece[:cut]
            rest = piece[cut:]
    yield rest


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1
