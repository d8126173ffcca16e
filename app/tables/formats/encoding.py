"""Any text file as UTF-8 with plain line ends."""

import codecs
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import chardetng_py
import webencodings

from app.config import MIB
from app.tables.table import unreadable
from engine.service_api import Notice

# The detector is shown whole words. A lone sign such as £ belongs to no language, and misleads it.
_WORD = re.compile(rb"[\x40-\xff]{2,}")
SAMPLE_LINES = 500
LONGEST_SAMPLE_LINE = 4096


@dataclass(frozen=True)
class Text:
    path: Path
    encoding: str
    warnings: list[Notice]


def as_utf8(source: Path, target: Path, *, declared: str | None, code_page: str | None) -> Text:
    """`code_page` is that of an earlier file, which serves where this one is not Unicode."""
    is_utf8, is_plain = _inspect(source)
    if is_plain and declared in (None, "utf-8"):
        return Text(source, "utf-8", [])
    with source.open("rb") as file:
        head = file.read(2)
        file.seek(0)
        lines = iter(lambda: file.readline(LONGEST_SAMPLE_LINE), b"")
        foreign = list(islice((line for line in lines if not line.isascii()), SAMPLE_LINES))

    warnings = []
    encoding = declared or ("utf-8" if is_utf8 else None)
    if encoding is None and head in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    if encoding is None:
        detected = chardetng_py.detect(b" ".join(_WORD.findall(b"".join(foreign))))
        encoding = code_page or webencodings.lookup(detected).codec_info.name
        example = foreign[0].decode(encoding, "replace").strip()[:80]
        message = (
            f"The file is not UTF-8 and was read as {encoding}, which gives {example!r}. "
            "If that looks wrong, set 'encoding'."
        )
        warnings.append(Notice("encoding_guessed", message))
    _transcode(source, target, encoding)
    return Text(target, encoding, warnings)


def _inspect(path: Path) -> tuple[bool, bool]:
    """Whether the file is valid UTF-8, and whether a parser can also take it with no copy."""
    decoder, plain = codecs.getincrementaldecoder("utf-8")(), True
    try:
        with path.open("rb") as file:
            while chunk := file.read(MIB):
                if chunk.endswith(b"\r"):
                    chunk += file.read(1)
                if not chunk.isascii() or decoder.getstate()[0]:
                    plain &= "\ufeff" not in decoder.decode(chunk)
                bare_returns = b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n")
                plain &= not (bare_returns or b"\0" in chunk or b"\x1a" in chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False, False
    return True, plain


def _transcode(source: Path, target: Path, encoding: str) -> None:
    try:
        with (
            source.open(encoding=encoding) as text,
            target.open("w", encoding="utf-8", newline="") as plain,
        ):
            while chunk := text.read(MIB):
                plain.write(chunk.replace("\0", "").replace("\x1a", "").replace("\ufeff", ""))
    except UnicodeError:
        raise unreadable(
            f"The file is not valid {encoding}, or is cut off. Send it again, or set 'encoding'."
        ) from None
