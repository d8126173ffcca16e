"""Any text file as UTF-8 with plain line ends."""

import codecs
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import charset_normalizer

from app.config import MIB
from app.tables.formats.other_formats import FORMATS
from app.tables.table import unreadable
from engine.service_api import Notice

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = {*range(1, 9), *range(14, 26)}
# The code pages that Windows and spreadsheets save in. Rarer ones only add wrong guesses.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1257), 932, 949, 950)]
_CODE_PAGES += ["gb18030", "euc_jp", "koi8_r", "cp874"]
_STRAY_BYTES = "ibr-stray-bytes"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


@dataclass(frozen=True)
class Text:
    path: Path
    encoding: str
    warnings: list[Notice]


def as_utf8(source: Path, target: Path, declared: str | None) -> Text:
    with source.open("rb") as file:
        head = file.read(65536)
    encoding, errors, warnings = declared or _marked(head), "strict", []
    if encoding in (None, "utf-8"):
        _refuse_binary(head)
        valid, plain = _inspect_utf8(source)
        if valid and plain and not head.startswith(codecs.BOM_UTF8):
            return Text(source, "utf-8", [])
        encoding = "utf-8"
        if not valid and declared is None:
            encoding, example = _guess(source)
            errors = _STRAY_BYTES
            how = "UTF-8 with a few cp1252 bytes" if encoding == "utf-8" else encoding
            message = (
                f"The file is not plain UTF-8 and was read as {how}, which gives {example!r}. "
                "If that looks wrong, set 'encoding'."
            )
            warnings = [Notice("encoding_guessed", message)]
    assert encoding is not None
    _transcode(source, target, encoding, errors)
    return Text(target, encoding, warnings)


def _marked(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = (head[start::2].count(0) / len(head) for start in (0, 1))
    if max(even, odd) > 0.2 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(head: bytes) -> None:
    controls = len(head) - len(head.translate(None, bytes(_CONTROLS)))
    if controls > 0.02 * len(head) or head.count(0) > 0.5 * len(head):
        raise unreadable(f"This is a binary file, not a table. Send {FORMATS}.")


def _inspect_utf8(path: Path) -> tuple[bool, bool]:
    """Whether the file is valid UTF-8, and whether it is free of what a parser trips on."""
    decoder, plain = codecs.getincrementaldecoder("utf-8")(), True
    try:
        with path.open("rb") as file:
            while chunk := file.read(MIB):
                if chunk.endswith(b"\r"):
                    chunk += file.read(1)
                if not chunk.isascii() or decoder.getstate()[0]:
                    decoder.decode(chunk)
                bare_returns = b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n")
                plain = plain and not (bare_returns or b"\0" in chunk or b"\x1a" in chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False, False
    return True, plain


def _guess(path: Path) -> tuple[str, str]:
    """The likeliest encoding, and a piece of the text in it."""
    with path.open("rb") as file:
        lines = iter(lambda: file.readline(4096), b"")
        foreign = list(islice((line for line in lines if not line.isascii()), 500))
    broken = [line for line in foreign if "\ufffd" in line.decode("utf-8", "replace")]
    sample = b"".join(foreign)
    as_utf8 = sample.decode("utf-8", "replace")
    strays = as_utf8.count("\ufffd")
    high = [at for at, byte in enumerate(sample) if byte > 127]
    in_runs = sum(sample[at - 1] > 127 and sample[at - 2] > 127 for at in high)
    if sum(not letter.isascii() for letter in as_utf8) - strays >= strays:
        encoding = "utf-8"
    else:
        matches = list(charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES))
        # Accents scattered among ASCII letters are Western unless they read clearly better
        # otherwise; a short sample would mislead the statistics.
        western = [m for m in matches if "cp1252" in m.could_be_from_charset]
        if in_runs < 0.15 * len(high):
            matches = [m for m in matches if m.encoding in ("cp1250", "cp1252", "cp1254")]
            if not western or western[0].chaos <= matches[0].chaos + 0.02:
                matches = []
        encoding = matches[0].encoding if matches else "cp1252"
    text = (broken or foreign)[0].decode(encoding, _STRAY_BYTES)
    at = next((at for at, letter in enumerate(text) if not letter.isascii()), 0)
    return encoding, text[max(at - 15, 0) : at + 25].strip()


def _transcode(source: Path, target: Path, encoding: str, errors: str) -> None:
    try:
        with (
            source.open(encoding=encoding, errors=errors) as text,
            target.open("w", encoding="utf-8", newline="") as plain,
        ):
            while chunk := text.read(MIB):
                plain.write(chunk.replace("\0", "").replace("\x1a", "").replace("\ufeff", ""))
    except UnicodeError:
        raise unreadable(
            f"The file is not valid {encoding}, or is cut off. Send it again, or set 'encoding'."
        ) from None
