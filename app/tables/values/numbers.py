"""Numbers as people write them: either decimal mark, grouped digits, signs, magnitudes, units."""

import re
import unicodedata
from dataclasses import dataclass

import polars as pl

from app.tables.table import LONGEST_VALUE, DecimalMark, Spelling

NEARLY_ALL = 0.9
OTHER_MARK: dict[DecimalMark, DecimalMark] = {".": ",", ",": "."}
STORED = "e0"
_EITHER_MARK = r"^\D*[0-9]{1,3}[.,][0-9]{3}\D*$"
_CURRENCY = r"(?:(?:US|R|A|C|HK|NZ)?[$€£¥₹₽₩₺₪¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr\.?|zł)"
_SAME_CURRENCY = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "INR": "₹", "kr.": "kr"}
_PARTS = (
    rf"^(?P<before>[-+(]?) ?(?P<currency>{_CURRENCY})? ?(?P<sign>[-+(]?)"
    r"(?P<digits>[0-9][0-9.,' ]*?|[.,][0-9]+)(?P<exponent>[eE][-+]?[0-9]+)?"
    r"(?P<after>[-)]?)(?P<gap> ?)(?P<suffix>[^-+0-9.,:/()_ ][^0-9() ]{0,7}?[23]?)??"
    rf"(?: ?(?P<last_currency>{_CURRENCY}))?(?P<close>\)?)$"
)
_LOOKS_NUMERIC = re.compile(_PARTS)
_KNOWN_UNIT = f"^(?:%|{_CURRENCY})$"
_GRAMMARS: dict[DecimalMark, str] = {
    ".": r"^(?:[0-9]*|[1-9][0-9]{0,2}(?:[,' ][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"
    r"(?:\.[0-9]*)?$",
    ",": r"^(?:[0-9]*|[1-9][0-9]{0,2}(?:[.' ][0-9]{3})+)(?:,[0-9]*)?$",
}
_LOOKALIKES = {"−": "-", "–": "-", "—": "-", "’": "'"}
_MAGNITUDE_WORDS = {
    **dict.fromkeys(("thousand", "Tsd", "Tsd."), 3),
    **dict.fromkeys(("million", "Million", "mn", "mln", "Mio", "Mio."), 6),
    **dict.fromkeys(("billion", "Billion", "bn", "Bn", "Mrd", "Mrd."), 9),
    **dict.fromkeys(("trillion", "tn"), 12),
}
# Alone, these may be kelvin, metres or bytes.
_MAGNITUDE_LETTERS = {"k": 3, "K": 3, "m": 6, "M": 6, "MM": 6, "b": 9, "B": 9, "T": 12}
_FOOTNOTE_LETTERS = "^[bdefnprsu]{1,3}$"  # as statistics offices flag a value: p for provisional
_BOUND = (
    r"(?i)^(?:[<>]=?|[≤≥]|under|over|below|above|(?:less|fewer|more) than|at least|at most|up to) *"
    r"| ?\+( |$)| (?:or|and|&) (?:more|less|fewer|over|under|above|below|older|younger|higher|up)\b"
)
_RESPELLINGS = {
    rf"^({_CURRENCY}) *-+$": "${1}0",  # the accountant's zero
    rf"^-+ *({_CURRENCY})$": "0${1}",
    r"([0-9])[.,]-+": "${1}",  # 12,- is a round price, not a negative one
    r"([0-9%]) ?(?:[*†‡#]+|\([a-z]\)|\[\w{1,2}\])$": "${1}",  # a footnote's sign
    rf"^({_CURRENCY}) +": "${1}",
}


def looks_numeric(cell: str) -> bool:
    """For one cell, without its column. A word glued to digits, as in '2nd', is no number."""
    if len(cell) > LONGEST_VALUE:
        return False
    plain = unicodedata.normalize("NFKC", cell).translate(str.maketrans(_LOOKALIKES))
    found = _LOOKS_NUMERIC.match(plain)
    if found is None:
        return plain.lower().lstrip("+-") in ("inf", "infinity")
    suffix = found["suffix"]
    scaled = suffix in _MAGNITUDE_LETTERS and (found["currency"] or "." in found["digits"])
    return suffix in (None, "%", "*") or bool(found["gap"] or scaled)


def marks_allowed(cell: str) -> set[DecimalMark]:
    found = _LOOKS_NUMERIC.match(cell) if len(cell) <= LONGEST_VALUE else None
    return {m for m, grammar in _GRAMMARS.items() if found and re.match(grammar, found["digits"])}


def has_other_unit(cell: str, unit: str | None) -> bool:
    """A percentage and a plain number differ too, since either may be the other's hundredfold."""
    found = _LOOKS_NUMERIC.match(cell.strip()) if len(cell) <= LONGEST_VALUE else None
    if found is None:
        return False
    own = found["currency"] or found["last_currency"] or found["suffix"]
    return own != unit and ("%" in (own, unit) or None not in (own, unit))


def is_known_unit(unit: str) -> bool:
    return re.match(_KNOWN_UNIT, unit) is not None


def marked_as_stored(cells: pl.Series, is_fraction: pl.Series) -> pl.Series:
    """Beside text such as 1.500, a stored 1.125 gets an exponent, to tell it from text."""
    typed = cells.filter(~is_fraction)
    if not (is_fraction.any() and typed.str.contains(_EITHER_MARK).any()):
        return cells
    return cells.zip_with(~is_fraction | cells.str.contains("e"), cells + STORED)


def _split(text: pl.Series) -> pl.DataFrame:
    # Normalizing would turn 10² into 102.
    plain = (
        text.str.replace("[0-9][²³¹⁰⁴-⁹⁻]", "/").str.normalize("NFKC").str.replace_many(_LOOKALIKES)
    )
    if plain.str.contains(r"[*†‡#\]]$|[a-z]\)$|[^(0-9eE]-|^- *[^ 0-9.]|  ").any():
        for pattern, form in _RESPELLINGS.items():
            plain = plain.str.replace(pattern, form)
    parts = plain.str.extract_groups(_PARTS).struct.unnest()
    is_hyphen = (pl.col("after") == "-") & (pl.col("suffix") != "%") & (pl.col("gap") == "")
    return parts.with_columns(
        currency=pl.coalesce("currency", "last_currency").replace(_SAME_CURRENCY),
        after=pl.when(is_hyphen).then(pl.lit("")).otherwise("after"),  # as in 5-star
    )


def _is_magnitude(*, any_letter: bool) -> pl.Expr:
    suffix = pl.col("suffix")
    plainly = pl.col("currency").is_not_null() | (
        suffix.is_in(["k", "K", "M"]) & (pl.col("gap") == "")
    )
    letter = suffix.is_in(list(_MAGNITUDE_LETTERS)) & (plainly | any_letter)
    return (suffix.is_in(list(_MAGNITUDE_WORDS)) | letter).fill_null(False)


def _shows_magnitudes(parts: pl.DataFrame) -> bool:
    """3M may be months, and 2700K kelvin. It takes more than one capital letter to multiply."""
    sure = parts.filter(_is_magnitude(any_letter=False))
    letters = parts.filter(_is_magnitude(any_letter=True))["suffix"]
    if sure["currency"].count() or set(letters) not in ({"K"}, {"M"}):
        return len(sure) > 0
    sizes = sure["digits"].str.replace(",", ".").cast(pl.Float64, strict=False)
    bare = parts.filter(pl.col("suffix").is_null())["digits"]
    leads_up = (bare.str.len_bytes() >= _MAGNITUDE_LETTERS[letters[0]]).any()  # as 950 does to 1K
    return len(sure) > 0 and (leads_up or (sizes % 1 > 0).any()) and sizes.is_between(1, 1e3).all()


def _spelling_of(parts: pl.DataFrame) -> Spelling:
    """A word means something only if nearly all agree: 1A, 2A, 1B are labels."""
    numbers = parts["digits"].count()
    worded = parts.filter(pl.col("suffix") != "%")
    possible = worded.select(_is_magnitude(any_letter=True).sum()).item()
    magnitudes = possible >= NEARLY_ALL * len(worded) > 0 and _shows_magnitudes(parts)
    if not magnitudes and len(worded):
        unit = worded["suffix"].mode().sort()[0]
        if (worded["suffix"] == unit).sum() >= NEARLY_ALL * numbers:
            return Spelling(unit=unit)
    flagged = worded["suffix"].str.contains(_FOOTNOTE_LETTERS) & (worded["gap"] == " ")
    percent = pl.when(pl.col("suffix") == "%").then("suffix")
    signs = parts.select(pl.coalesce(percent, "currency")).to_series().drop_nulls()
    return Spelling(
        unit=signs.mode().sort()[0] if len(signs) else None,
        magnitudes=magnitudes,
        footnotes=bool(len(worded) and flagged.all() and not magnitudes),
    )


@dataclass(frozen=True)
class Spellings:
    """A column of text, split into the parts of numbers, before a decimal mark is chosen."""

    parts: pl.DataFrame
    spelling: Spelling

    @classmethod
    def of(cls, text: pl.Series, known: Spelling | None = None) -> "Spellings":
        """With a `known` spelling, each cell is judged without the others."""
        limits = text.str.replace(_BOUND, "${1}") if known is None or known.bounds else text
        parts = _split(limits).with_columns(bound=limits != text)
        spelling = _spelling_of(parts) if known is None else known
        unit = spelling.unit and _SAME_CURRENCY.get(spelling.unit, spelling.unit)
        suffix = pl.col("suffix")
        scaled = _is_magnitude(any_letter=spelling.magnitudes)
        # Where training had labels among its numbers, 90M may be one more.
        may_scale = known and not known.strays and (unit is None or is_known_unit(unit))
        if not (spelling.magnitudes or may_scale):
            scaled = pl.lit(False)
        flagged = suffix.str.contains(_FOOTNOTE_LETTERS) & spelling.footnotes
        exponents = _MAGNITUDE_WORDS | _MAGNITUDE_LETTERS
        parts = parts.with_columns(
            unit=pl.coalesce(pl.when(~(scaled | flagged)).then(suffix), "currency"),
            magnitude=pl.when(scaled).then(suffix).replace_strict(exponents, default=None),
        )
        fitting = pl.col("unit").is_null() | (pl.col("unit") == pl.lit(unit, pl.String))
        if known and unit is None:
            fitting |= pl.col("unit").str.contains(_KNOWN_UNIT)
        opened = (pl.col("before") == "(") | (pl.col("sign") == "(")
        closed = (pl.col("after") == ")") | (pl.col("close") == ")")
        signs = pl.sum_horizontal(pl.col("before", "sign") != "", pl.col("after") == "-")
        parts = parts.with_columns(
            digits=pl.when(fitting & (opened == closed) & (signs <= 1)).then("digits"),
            odd_sign=(opened & closed) | (pl.col("after") == "-"),
        ).with_columns(
            pl.col("digits").str.contains(grammar).alias(mark)
            for mark, grammar in _GRAMMARS.items()
        )
        return cls(parts, spelling)

    @property
    def readable(self) -> pl.Series:
        return (self.parts["."] | self.parts[","]).fill_null(False)

    def calling_for(self, mark: DecimalMark) -> pl.Series:
        """Where only this mark can read the value."""
        return (self.parts[mark] & ~self.parts[OTHER_MARK[mark]]).fill_null(False)

    @property
    def evidence(self) -> DecimalMark | None:
        """The mark that the column's own values call for."""
        point, comma = int(self.calling_for(".").sum()), int(self.calling_for(",").sum())
        return None if not point + comma else "." if point >= comma else ","

    @property
    def unclear(self) -> pl.Series:
        """The digits of values such as 1,234, which either mark can read."""
        digits = self.parts.filter(pl.col("."), pl.col(","))["digits"]
        return digits.filter(digits.str.contains("[.,]"))

    @property
    def has_amounts(self) -> bool:
        """Whether any has a fraction, grouped digits or a currency, as labels seldom do."""
        return (
            self.parts["digits"].str.contains("[^0-9]").any() or self.parts["currency"].count() > 0
        )

    def values(self, mark: DecimalMark) -> pl.Series:
        grouping = "[,' ]" if mark == "." else "[.' ]"
        digits = pl.col("digits").str.replace_all(grouping, "").str.replace(",", ".", literal=True)
        # As an exponent, because 1.1 times 1000 is not exactly 1100.
        power = "e" + pl.col("magnitude").cast(pl.String)
        spelled = pl.concat_str(digits, "exponent", power, ignore_nulls=True)
        size = spelled.cast(pl.Float64, strict=False)
        negative = pl.any_horizontal(pl.col("before", "sign", "after").is_in(["-", "("]))
        signed = pl.when(negative).then(-size).otherwise(size)
        scaled = pl.when(pl.col("unit") == "%").then(signed / 100).otherwise(signed)
        return self.parts.select(pl.when(pl.col(mark)).then(scaled)).to_series()
