"""Random tables in random dialects read back as they were written."""

import csv
import gzip
import io
from datetime import date, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

NAMES = ["x", "body mass", "Größe", "price (net)", "a,b", "rate;%", "y_2"]
WORDS = ["red", "São Paulo", "a, b", "c;d", 'say "hi"', "two\nlines", "p|q"]
CELLS = {
    "whole": st.integers(-(10**6), 10**6),
    # Two decimals, because 1,234 is truly ambiguous.
    "fraction": st.integers(-(10**8), 10**8).map(lambda cents: cents / 100),
    "word": st.sampled_from(WORDS),
    "date": st.dates(date(1950, 1, 1), date(2050, 1, 1)).map(
        lambda day: datetime(day.year, day.month, day.day)
    ),
}
DIALECTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "grouping": st.sampled_from(["", ","]),
        "dates": st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d %H:%M"]),
        "missing": st.sampled_from(["", "NA", "null", "#N/A"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line_end": st.sampled_from(["\n", "\r\n"]),
        "title": st.sampled_from(["", "Survey\n", "# exported today\n", "Results of 2024\n\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "gzip": st.booleans(),
    }
)


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    rows = draw(st.integers(3, 12))
    # The first column is full, so that no row is empty.
    kinds = [CELLS[draw(st.sampled_from(["whole", "fraction", "date"]))]]
    kinds += [CELLS[draw(st.sampled_from(list(CELLS)))] | st.none() for _ in names[1:]]
    return {
        name: draw(st.lists(kind, min_size=rows, max_size=rows))
        for name, kind in zip(names, kinds, strict=True)
    }


def spelled(value, dialect):
    if isinstance(value, float):
        text = f"{value:{dialect['grouping']}.2f}"
        return text.translate(str.maketrans(".,", ",.")) if dialect["decimal"] == "," else text
    if isinstance(value, datetime):
        return value.strftime(dialect["dates"])
    return dialect["missing"] if value is None else value


def written(table, dialect):
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=dialect["separator"],
        quoting=dialect["quoting"],
        lineterminator=dialect["line_end"],
    )
    writer.writerow(table)
    for row in zip(*table.values(), strict=True):
        writer.writerow(spelled(value, dialect) for value in row)
    content = (dialect["title"] + text.getvalue()).encode(dialect["encoding"])
    return gzip.compress(content) if dialect["gzip"] else content


@pytest.mark.slow
@settings(max_examples=200)
@given(tables(), DIALECTS)
def test_round_trip(read, table, dialect):
    # A random last row may be the sum of the others.
    assert read(written(table, dialect), keep_totals=True).values == table
