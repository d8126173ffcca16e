"""Labels stay labels. A cell becomes a gap, or another value, only where there are grounds."""

from datetime import datetime

import pytest

from tests.app.tables.files import column

COUNTS = [str(n % 4) for n in range(60)]
MEASUREMENTS = [f"{n / 8:.2f}" for n in range(1, 101)]
TICKETS = [str(10_007 * n) for n in range(1, 201)]
DAYS = [f"2024-03-{day:02}" for day in range(1, 29)]


@pytest.mark.parametrize(
    "cells",
    [
        [*TICKETS, *(f"KX {n}" for n in range(60))],
        [*TICKETS, *(f"{n}A" for n in range(5))],
        [*COUNTS, "more", "more", "more"],
        [*COUNTS * 10, "other", "other", "other"],
        [*COUNTS, *["X"] * 9],
        [*COUNTS, *["+", "++"] * 5],
    ],
    ids=lambda cells: cells[-1],
)
def test_meaningful_text_among_values_is_no_gap(read, cells):
    table = read(column(*cells))
    assert (table.values["x"], list(table.warnings)) == (cells, ["mixed_column"])


@pytest.mark.parametrize(
    ("cells", "others"),
    [
        (MEASUREMENTS, ["not detected"] * 9),
        (MEASUREMENTS * 9, ["T"] * 3),
        ([f"{n} kg" for n in range(60)], [f"{n} lb" for n in range(5)]),
        (DAYS, ["ongoing"] * 5),
    ],
    ids=["often", "seldom", "unit", "dates"],
)
def test_words_among_measurements_are_asked_about(read, answered, cells, others):
    content = column(*cells, *others)
    assert read(content).values["x"] == answered(content, "every cell is a label") == cells + others
    assert answered(content, "they are missing") == read(column(*cells)).values["x"] + [None] * len(
        others
    )


def test_a_word_can_stand_for_a_number(answered):
    assert answered(column("T", "1.5", "T", "0.25", "T"), "they are 0") == [0, 1.5, 0, 0.25, 0]


def test_a_plain_number_among_percentages_is_not_stored_a_hundredfold(read):
    assert "'12' in row 2" in read(column("15%", "20%", "12")).questions["x"].message
    assert read(column("15%", "20%", "0")).values["x"] == [0.15, 0.2, 0]


def test_a_lone_letter_may_be_a_unit_or_a_multiple(answered):
    assert answered(column("310.30K", "288.13K"), "a unit") == [310.3, 288.13]
    assert answered(column("1.2M", "3M"), "a multiple") == [1.2e6, 3e6]


def test_keys_that_a_float_would_merge_are_labels(read):
    keys = [str(1234567890123456700 + n % 4) for n in range(8)]
    assert read(column(*keys)).values["x"] == keys


@pytest.mark.parametrize("mark", ["NA", "n/a", "-", "?", "#N/A", ".", "none"])
def test_the_usual_marks_are_gaps_however_many(read, mark):
    table = read(column("1.5", *[mark] * 9, "2.5"))
    assert (table.values["x"], table.warnings) == ([1.5, *[None] * 9, 2.5], {})


@pytest.mark.parametrize(
    "strays",
    [
        *(
            [mark] * 70
            for mark in ("unknown", "*", "??", "n.d.", "Not available", "#SPILL!", "TBD")
        ),
        ["oops"],
        ["1..5", "l2", "oops"],
        ["oops", *["refused"] * 20],
    ],
    ids=lambda strays: strays[0],
)
@pytest.mark.parametrize("cells", [COUNTS, MEASUREMENTS], ids=["counts", "measurements"])
def test_likely_marks_and_rare_strays_are_gaps_with_a_warning(read, cells, strays):
    table = read(column(*cells, *strays))
    assert table.values["x"] == [*map(float, cells), *[None] * len(strays)]
    assert list(table.warnings) == ["stray_values"]


@pytest.mark.parametrize(
    "bound",
    ["5+", "5 +", "<5", "> 5", ">=5", "≤5", "5 or more", "5 and over", "Under 5", "at least 5"],
)
def test_a_bound_is_a_level_among_counts_and_its_limit_among_measurements(read, bound):
    assert read(column(*COUNTS, bound)).values["x"] == [*COUNTS, bound]
    assert read(column(*COUNTS, bound), types={"x": "number"}).values["x"][-1] == 5
    for cells in (MEASUREMENTS, range(90)):
        table = read(column(*cells, *[bound] * 120))
        assert table.values["x"] == [*map(float, cells), *[5] * 120]
        assert repr(bound) in table.warnings["bounds_as_values"]


@pytest.mark.parametrize(
    "cells",
    [
        "20-|30-|40-",
        "1935-|1940-",
        "0|1-|5-|0|1-|5-",
        "<20|20-|30-|40+",
        "0|0.5-|1.5-|0|0.5-|1.5-",
        "(1)|(2)|(3)",
        "<0.5|>0.5",
        "4 or less hours|5 hours|6 hours|10 or more hours",
        "1M|3M|6M|12M",
        "0|3M|6M|0|3M|6M",
        "2700K|3000K|6500K",
        "1D|1W|1M|3M",
        "2021-1|2021-2",
        "2021/1|2021/4|2022/3",
        "1/2021|2/2021|1/2022",
        "2021-01|2021-02|2022-01|2022-02",
    ],
)
def test_a_label_is_not_converted_without_evidence(read, cells):
    assert read(column(*cells.split("|"))).values["x"] == cells.split("|")


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        ("1,200.50-|300.00", [-1200.5, 300], ""),
        ("120-|45|300", [-120, 45, 300], "sign_assumed"),
        ("12.50-|30.00-", [-12.5, -30], "sign_assumed"),
        ("<18.5|18.5-|25-", [18.5, -18.5, -25], "sign_assumed bounds_as_values"),
        ("(120)|45|300", [-120, 45, 300], "sign_assumed"),
        ("$3M|$6M", [3e6, 6e6], "magnitude_applied unit_removed"),
        ("0.1M|0.5M|1M", [0.1, 0.5, 1], "unit_removed"),
        ("8|9,99|12", [8, 9.99, 12], ""),
        ("1|-1,3|3", [1, -1.3, 3], ""),
        ("3M|700K", [3e6, 7e5], "magnitude_applied"),
        ("950|2K", [950, 2000], "magnitude_applied"),
        ("3 million|6 million", [3e6, 6e6], "magnitude_applied"),
        ("|".join(f"{n}K" for n in range(2700, 2730)), list(range(2700, 2730)), "unit_removed"),
        ("2021-2|2021-11", [datetime(2021, 2, 1), datetime(2021, 11, 1)], ""),
        ("2021-01|2021-02", [datetime(2021, 1, 1), datetime(2021, 2, 1)], ""),
        ("02:31:38|02:22:54", [9098, 8574], "unit_removed"),
    ],
)
def test_a_conversion_has_evidence_or_a_warning(read, cells, values, warning):
    table = read(column(*cells.split("|")))
    assert (table.values["x"], set(table.warnings)) == (values, set(warning.split()))


def beside(cells, other, separator=","):
    return f"x{separator}y\n" + "".join(f'"{cell}"{separator}"{other}"\n' for cell in cells)


@pytest.mark.parametrize("cells", [["1", "2", "1,3", "3", "3,1"], ["4", "20,22", "16", "4,6", "1"]])
@pytest.mark.parametrize(("other", "separator"), [(6.84, ","), (7, ","), (7, "\t"), (6.84, ";")])
def test_a_list_of_choices_is_no_decimal(read, cells, other, separator):
    table = read(content := beside(cells, other, separator))
    assert (table.values["x"], list(table.warnings)) == (cells, ["ambiguous_number"])
    as_decimals = [float(cell.replace(",", ".")) for cell in cells]
    assert read(content, types={"x": "number"}).values["x"] == as_decimals


@pytest.mark.parametrize(("other", "separator"), [("6,84", ","), ("6,84", "\t"), (7, ";")])
def test_a_decimal_comma_is_shown_by_another_column_or_by_semicolons(read, other, separator):
    table = read(beside(["1", "1,3", "3"], other, separator))
    assert (table.values["x"], table.warnings) == ([1, 1.3, 3], {})


def test_decimal_commas_beside_points_are_read(read):
    table = read(beside(["7,25", "9,1"], 6.84))
    assert (table.values["x"], list(table.warnings)) == ([7.25, 9.1], [])


@pytest.mark.parametrize(
    "cells", ["5:00 a.m.|8:00 a.m.|12:00 p.m.", "00:00|22:00|23:00", "08:00|08:05|08:10|23:59"]
)
def test_a_time_of_day_is_no_code_for_a_gap(read, cells):
    table = read(column(*cells.split("|")))
    assert (table.types["x"], table.warnings) == ("datetime", {})
