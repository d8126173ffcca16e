"""Numbers as people write them: either decimal mark, grouped digits, signs and units."""

import re
import unicodedata
from dataclasses import dataclass

import polars as pl

from app.tables.table import DecimalMark

_CURRENCY = r"(?:(?:US|R|A|C|HK|NZ)?[$€£¥₹₽₩₺₪¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr\.?|zł)"
_PARTS = (
    rf"^(?P<before>[-+(]?) ?(?P<currency>{_CURRENCY})? ?(?P<sign>[-+(]?)"
    r"(?P<digits>[0-9][0-9.,' ]*?|[.,][0-9]+)(?P<exponent>[eE][-+]?[0-9]+)?"
    r"(?P<after>[-)]?) ?(?P<unit>[^-+0-9.,:/() ][^0-9() ]{0,6}[23]?)?(?P<close>\)?)$"
)
_LOOKS_NUMERIC = re.compile(_PARTS)
_KNOWN_UNIT = f"^(?:%|{_CURRENCY})$"
_GRAMMARS: dict[DecimalMark, str] = {
    ".": r"^(?:[0-9]*|[1-9][0-9]{0,2}(?:[,' ][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"
    r"(?:\.[0-9]*)?$",
    ",": r"^(?:[0-9]*|[1-9][0-9]{0,2}(?:[.' ][0-9]{3})+)(?:,[0-9]*)?$",
}
_LOOKALIKES = {"−": "-", "–": "-", "’": "'"}


def looks_numeric(cell: str) -> bool:
    """For one cell, without its column. A word glued to digits, as in '2nd', is no number."""
    plain = unicodedata.normalize("NFKC", cell).translate(str.maketrans(_LOOKALIKES))
    found = _LOOKS_NUMERIC.match(plain)
    if found is None:
        return plain.lower().lstrip("+-") in ("inf", "infinity")
    unit = found["unit"]
    return not unit or f" {unit}" in plain or bool(re.match(_KNOWN_UNIT, unit))


def marks_allowed(cell: str) -> set[DecimalMark]:
    found = _LOOKS_NUMERIC.match(cell)
    return {m for m, grammar in _GRAMMARS.items() if found and re.match(grammar, found["digits"])}


@dataclass(frozen=True)
class Spellings:
    """A column of text, split into the parts of numbers, before a decimal mark is chosen."""

    parts: pl.DataFrame
    unit: str | None  # the one that the column's numbers carry

    @classmethod
    def of(cls, text: pl.Series, *, known_units_only: bool = False) -> "Spellings":
        # Normalizing would turn 10² into 102.
        plain = (
            text.str.replace("[0-9][²³¹⁰⁴-⁹⁻]", "/")
            .str.normalize("NFKC")
            .str.replace_many(_LOOKALIKES)
        )
        parts = plain.str.extract_groups(_PARTS).struct.unnest()
        parts = parts.with_columns(unit=pl.coalesce("unit", "currency"))
        units = parts["unit"].drop_nulls()
        unit = units.mode().sort()[0] if len(units) else None
        # A word is a unit only when nearly all numbers carry it: 1A, 2A, 1B are labels.
        if unit and not re.match(_KNOWN_UNIT, unit):
            common = (units == unit).sum() >= 0.9 * parts["digits"].count()
            unit = unit if common and not known_units_only else None
        fitting = pl.col("unit").is_null() | (pl.col("unit") == pl.lit(unit, pl.String))
        opened = (pl.col("before") == "(") | (pl.col("sign") == "(")
        closed = (pl.col("after") == ")") | (pl.col("close") == ")")
        signs = pl.sum_horizontal(pl.col("before", "sign") != "", pl.col("after") == "-")
        digits = pl.when(fitting & (opened == closed) & (signs <= 1)).then("digits")
        parts = parts.with_columns(digits=digits).with_columns(
            pl.col("digits").str.contains(grammar).alias(mark)
            for mark, grammar in _GRAMMARS.items()
        )
        return cls(parts, unit)

    @property
    def evidence(self) -> DecimalMark | None:
        """The mark that the column's own values call for."""
        point, comma = (int(self.parts[mark].sum()) for mark in ".,")
        if (self.parts["."] == self.parts[","]).all():
            return None
        return "." if point >= comma else ","

    @property
    def ambiguous_example(self) -> str | None:
        """A value such as 1,234 that either mark can read."""
        digits = self.parts.filter(pl.col("."), pl.col(","))["digits"]
        either = digits.filter(digits.str.contains("[.,]"))
        return str(either[0]) if len(either) else None

    @property
    def has_bare_numbers(self) -> bool:
        return bool(self.parts.filter(pl.col("unit").is_null())["digits"].count())

    @property
    def has_plain_hundreds(self) -> bool:
        return bool(self.parts["digits"].str.contains("^[0-9]{3}$").any())

    def values(self, mark: DecimalMark) -> pl.Series:
        grouping = "[,' ]" if mark == "." else "[.' ]"
        digits = pl.col("digits").str.replace_all(grouping, "").str.replace(",", ".", literal=True)
        size = pl.concat_str(digits, "exponent", ignore_nulls=True).cast(pl.Float64, strict=False)
        negative = pl.any_horizontal(pl.col("before", "sign", "after").is_in(["-", "("]))
        signed = pl.when(negative).then(-size).otherwise(size)
        scaled = pl.when(pl.col("unit") == "%").then(signed / 100).otherwise(signed)
        return self.parts.select(pl.when(pl.col(mark)).then(scaled)).to_series()
