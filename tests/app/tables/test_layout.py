"""Which rows are data, and which columns are features."""

import pytest


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x,y\n<0.1,<0.1\n1,2\n3,4\n", {"x": [0.1, 1, 3], "y": [0.1, 2, 4]}),
        (
            "g,x,y\na,lo,lo\nb,1,2\nb,3,4\n",
            {"g": list("abb"), "x": [None, 1, 3], "y": [None, 2, 4]},
        ),
        (
            "Title\nx,y\n1,2\n3,oops\n5,6\n7,8\n9,1\n",
            {"x": [1, 3, 5, 7, 9], "y": [2, None, 6, 8, 1]},
        ),
        ("Title\nx,y\n" + "1,2\n" * 9, {"x": [1] * 9, "y": [2] * 9}),
        ("x,y\n1,2\n3,4\n?,\n", {"x": [1, 3, None], "y": [2, 4, None]}),
        ("c,x\n#f00,1\n#0f0,\n#00f,3\n", {"c": ["#f00", "#0f0", "#00f"], "x": [1, None, 3]}),
        ("# of rooms,y\n1,2\n3,4\n", {"# of rooms": [1, 3], "y": [2, 4]}),
        (
            "g,x,y\n,-1,\na,lo,lo\nb,2,\nb,3,4\nb,5,6\n",
            {"g": [None, *"abbb"], "x": [-1, None, 2, 3, 5], "y": [None, None, None, 4, 6]},
        ),
        ("0;5\n1;7\n", {"column_1": [0, 1], "column_2": [5, 7]}),
        ("1,\n2,3\n4,5\n", {"column_1": [1, 2, 4], "column_2": [None, 3, 5]}),
        ("a b c\n1 2 3\n4 5 6\n", {"a": [1, 4], "b": [2, 5], "c": [3, 6]}),
        (
            "g,x\n" + "a,<1\n" * 4 + "b,2\n" * 40,
            {"g": ["a"] * 4 + ["b"] * 40, "x": ["<1"] * 4 + ["2"] * 40},
        ),
        ("x\n1 200,5\n4 500,5\n", {"x": [1200.5, 4500.5]}),
        (
            'a,b;s;y\n1,5;"p\nq";2,5\n2,5;r;3,5\n',
            {"a,b": [1.5, 2.5], "s": ["p\nq", "r"], "y": [2.5, 3.5]},
        ),
        ("body mass\n1,5\n2,25\n", {"body mass": [1.5, 2.25]}),
        ("item\nRoom 1\nRoom 2\n", {"item": ["Room 1", "Room 2"]}),
        ('"x"\n"1" 2.5\n"2" 3.5\n', {"column_1": [1, 2], "x": [2.5, 3.5]}),
        ('"x" "s"\n2 "a \\"b c\\" d"\n3 "e"\n', {"x": [2, 3], "s": ['a "b c" d', "e"]}),
        ('s,x\n"a,\nb",1\n"say ""hi""",2\n', {"s": ["a,\nb", 'say "hi"'], "x": [1, 2]}),
        ('s,x\n5" pipe,1\n6" pipe,2\n', {"s": ['5" pipe', '6" pipe'], "x": [1, 2]}),
        ("a,a,\n1,2,3\n4,5,6\n", {"a": [1, 4], "a_2": [2, 5], "column_3": [3, 6]}),
        ('a,b\n1,"up \n""on"" \ntop"\n3,4\n', {"a": [1, 3], "b": ['up \n"on" \ntop', "4"]}),
        ('"s","x"\n"said \\"hi\\", left",2\n', {"s": ['said "hi", left'], "x": [2]}),
        ('"s","x"\n"C:\\dir\\",2\n', {"s": ["C:\\dir\\"], "x": [2]}),
        (
            "# means\n# decimal monthly average\n1 5\n2 6\n",
            {"column_1": [1, 2], "column_2": [5, 6]},
        ),
        (
            '18.0  4.\t"car 0"\n19.0  6.\t"car 1"\n',
            {"column_1": [18, 19], "column_2": [4, 6], "column_3": ["car 0", "car 1"]},
        ),
        (" a | b\n---+---\n 1 | 2\n 3 | 4\n(2 rows)\n", {"a": [1, 3], "b": [2, 4]}),
        ("+---+\n| a | b |\n+---+\n| 1 | 2 |\n| 3 | 4 |\n+---+\n", {"a": [1, 3], "b": [2, 4]}),
    ],
)
def test_every_data_row_is_kept(read, content, values):
    assert read(content).values == values


@pytest.mark.parametrize("header", ["c,2019,2020", "c,2020-01-01,2020-02-01", ",0,1"])
def test_names_that_look_like_values_are_reported(read, header):
    table = read(f"{header}\na,1.5,2\nb,3,4\n")
    assert list(table.values)[1:] == header.split(",")[1:]
    assert "header_row" in table.warnings["header_assumed"]


def test_header_row_and_separator_overrides(read):
    assert read("7,9\n1,2\n", header_row=1).values == {"7": [1], "9": [2]}
    assert read("a\nb\n", header_row=0).values == {"column_1": ["a", "b"]}
    assert read("a:b\n1:2\n", separator=":").values == {"a": [1], "b": [2]}


@pytest.mark.parametrize("label", ["average", "Total Recall"])
def test_an_item_named_like_a_total_is_kept_and_reported(read, label):
    table = read(f"g,x\na,1\nb,9\n{label},4\n")
    assert table.values["x"] == [1, 9, 4]
    assert "kept" in table.warnings["totals_row"]


def test_unlabelled_totals_are_left_out_unless_asked_for(read):
    content = "x,y\n1,5\n2,6\n4,7\n7,18\n"
    assert read(content).values["y"] == [5, 6, 7]
    assert "keep_totals" in read(content).warnings["totals_row"]
    assert read(content, keep_totals=True).values["y"] == [5, 6, 7, 18]


def test_a_chance_sum_is_not_a_total(read):
    signs = [1, -1] * 5 + [1, 1]
    assert read("x\n" + "".join(f"{sign}\n" for sign in signs)).values == {"x": signs}


@pytest.mark.parametrize(
    ("name", "cells", "role"),
    [
        ("customer_id", [7, 3, 90, 4], "identifier"),
        ("Order number", [7, 3, 90, 4], "identifier"),
        ("name", "abcde", "identifier"),
        ("No", [1, 2, 3, 4], "row_number"),
        ("InvoiceNo", [7, 3, 90, 4], "identifier"),
        ("CUSTOMERID", [7, 3, 90, 4], "identifier"),
        ("temperature", range(41), None),
        ("X", range(1, 13), "row_number"),
        ("month", range(1, 13), None),
        ("rank", [2, 1, *range(3, 13)], None),
        ("Reynolds number", [200, 450, 900, 120], None),
        ("price index", [103, 111, 92, 75], None),
        ("NO", [17, 3, 90, 4], None),
    ],
)
def test_roles(read, name, cells, role):
    table = read(f"{name},y\n" + "".join(f"{cell},0.5\n" for cell in cells))
    assert table.roles.get(name) == role


@pytest.mark.parametrize(
    "header",
    [
        "site,Temp,,Rain,\n,min,max,min,max\n",
        ",Temp,Temp,Rain,Rain\n,min,max,min,max\nsite,,,,\n",
        "Report\n\n,Temp,,Rain,\nsite,min,max,min,max\n",
    ],
)
def test_a_header_of_two_rows_is_joined(read, header):
    table = read(header + "a,1.5,9.5,0,12\nb,2.5,8.5,1,14\n")
    assert list(table.values) == ["site", "Temp min", "Temp max", "Rain min", "Rain max"]
    assert table.values["Rain max"] == [12, 14]
    assert "'header_row'" in table.warnings["header_joined"]


@pytest.mark.parametrize(("first", "price"), [("id", [0.68, 0.69]), ("size", [239.6, 106.1])])
def test_a_header_one_name_short_says_what_a_name_now_holds(read, first, price):
    table = read(f"{first},price,volume\n1,0.68,239.6,0\n2,0.69,106.1,1\n")
    assert table.values["price"] == price
    assert f"'{first}' holds" in table.warnings["header_one_short"]


def test_one_column_with_an_unusual_separator_is_reported(read):
    assert "'~'" in read("x~y\n1~2\n3~4\n").warnings["one_column"]


@pytest.mark.parametrize("label", ["Subtotal", "{} Total", ""])
def test_subtotals_are_left_out(read, label):
    lines = ["g,x,y", "N,1,5", "N,2,6", f"{label.format('N')},3,11", "S,4,7", "S,9,1"]
    content = "\n".join([*lines, f"{label.format('S')},13,8", "W,2,2\n"])
    assert read(content).values["x"] == [1, 2, 4, 9, 2]
    assert "line 4, 7" in read(content).warnings["totals_row"]
    assert len(read(content, keep_totals=True).values["x"]) == 7


def test_a_total_that_sums_nothing_is_kept_and_reported(read):
    table = read("firm,x\nShell,100\nTotal,900\nBP,200\n")
    assert table.values["x"] == [100, 900, 200]
    assert "Line 3" in table.warnings["totals_row"]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (
            "k,Sales,,Cost,\n,2022,2023,2022,2023\n",
            ["k", "Sales 2022", "Sales 2023", "Cost 2022", "Cost 2023"],
        ),
        (",2022,,2023,\nk,M,F,M,F\n", ["k", "2022 M", "2022 F", "2023 M", "2023 F"]),
        ("Device,TH-1,,,\nSerial,12345,,,\nInterval,60,,,\nk,a,b,c,d\n", list("kabcd")),
    ],
)
def test_years_in_a_header_and_padded_metadata_are_no_rows(read, content, names):
    table = read(content + "A,10,1,2,3\nB,25,4,5,9\nC,31,7,8,2\nD,47,3,2,5\n")
    assert (list(table.values), table.values["k"]) == (names, list("ABCD"))


def test_rollups_are_left_out(read):
    table = read("r,k,n\nN,a,10\nN,b,25\nN,NULL,35\nS,a,31\nS,b,47\nS,NULL,78\nNULL,NULL,113\n")
    assert table.values["n"] == [10, 25, 31, 47]


def test_a_repeated_huge_code_is_no_total(read):
    cells = [1.5, 9.96921e36, *(row + 0.5 for row in range(12)), 9.96921e36]
    assert read("x\n" + "\n".join(map(str, cells))).values["x"] == cells


@pytest.mark.parametrize("row", ["2024-01-15 10:00:00 10", "New York 10"])
def test_a_space_within_a_cell_between_spaces_is_refused(refusal, row):
    assert "Quote values" in refusal(f"t n\na 1\nb 2\nc 3\n{row}\n").detail


def test_a_first_row_whose_words_recur_below_is_data(read):
    table = read("a,left,no\nb,left,yes\na,right,no\na,left,no\n")
    assert table.values["column_1"] == list("abaa")


def test_small_counts_that_add_up_by_chance_are_no_subtotal(read):
    content = "g,x,y\na,1,2\nb,2,3\n,3,5\nc,4,1\nd,2,2\ne,1,4\nf,3,3\n"
    assert read(content).values["x"] == [1, 2, 3, 4, 2, 1, 3]


@pytest.mark.parametrize(
    "content",
    [
        '{"columns": [{"name": "k", "type": "s"}, {"name": "n", "type": "i"}], "rows": ROWS}',
        '{"results": [{"id": 0, "series": [{"columns": ["k", "n"], "values": ROWS}]}]}',
        '{"dataset": {"id": 1, "column_names": ["k", "n"], "data": ROWS}}',
        '{"range": "A1:B3", "values": [["k", "n"], ["a", 1], ["b", 2]]}',
    ],
)
def test_rows_as_lists_inside_an_answer(read, content):
    table = read(content.replace("ROWS", '[["a", 1], ["b", 2]]'))
    assert table.values == {"k": ["a", "b"], "n": [1, 2]}


def test_a_line_of_a_separator_control_is_blank(read):
    assert read("x,y\n1,2\n\x1c\n3,5\n").values == {"x": [1, 3], "y": [2, 5]}


@pytest.mark.parametrize(
    "rows",
    [
        "max,3,0.91 avg,3,0.89 min,5,0.84 sum,3,0.90",
        "max,1,0.91 avg,5,0.89 min,3,0.84 Sum,3,0.70",  # 3 is the mean, which no sum is
        "max,1,0.91 avg,2,0.89 sum,3,0.90 min,7,0.84",
        "max,3,0.91 sum,3,0.89 max,5,0.84 sum,5,0.80",
        "max,3,0.91 min,4,0.89 sum,5,0.84 mean,3,0.90",
        "ldl,3,0.91 hdl,4,0.89 vldl,5,0.84 total,3,0.90",
        "Aisne,53,7.4 Oise,83,5.9 Nord,260,5.7 Somme,57,6.2",
    ],
)
def test_a_level_that_is_named_like_a_total_is_data(read, rows):
    table = read("g,x,y\n" + rows.replace(" ", "\n"))
    assert table.values["g"] == [row.split(",")[0] for row in rows.split()]


@pytest.mark.parametrize(
    "closing",
    [
        "Sum,12,6.5",
        "Total,12,2.2",
        "Total,90,80",
        "Total,12,6.5\nMean,4,2.17",
        "Source: us,,\nSum,12,6.5",
    ],
)
def test_a_labelled_row_whose_figures_agree_is_left_out(read, closing):
    table = read(f"g,x,y\na,1,1.5\nb,4,2\nc,7,3\n{closing}\n")
    assert (table.values["g"], "keep_totals" in table.warnings["totals_row"]) == (list("abc"), True)


def test_the_labels_of_totals_have_no_say_in_a_type(read):
    table = read("year,n\n2020,1\n2021,2\nTotal,3\n2020,4\n2021,9\nTotal,13\n")
    assert table.values == {"year": [2020, 2021] * 2, "n": [1, 2, 4, 9]}
    assert list(table.warnings) == ["totals_row"]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("second", [lambda power: 3 * 2**power, lambda power: 100 / 1.7**power])
def test_a_series_that_doubles_has_no_total(read, step, second):
    powers = range(20)[::step]
    table = read("x,y\n" + "".join(f"{2**power},{second(power)}\n" for power in powers))
    assert (table.values["x"], table.warnings) == ([2**power for power in powers], {})


@pytest.mark.parametrize(("last", "rows"), [("z,66,7", 12), (",66,7", 11), ("z,66,", 11)])
def test_one_sum_makes_a_total_only_beside_an_empty_cell(read, last, rows):
    table = read("g,x,y\n" + "".join(f"a,{n},{n % 5}\n" for n in range(1, 12)) + last)
    assert len(table.values["x"]) == rows
    assert ("kept" in table.warnings["totals_row"]) == (rows == 12)


@pytest.mark.parametrize(
    "years",
    ["1990,2000,2005,2010", "2020,2015,2000,1990", "1970,1971,1992,1994", "1990,2000,2005,2010e"],
)
def test_uneven_years_are_names(read, years):
    table = read(f"region,{years}\nA,1.2,2.3,3.1,4.0\nB,2.2,2.9,3.3,4.1\nC,0.7,1.3,2.1,2.6\n")
    assert list(table.values) == ["region", *years.split(",")]
    assert (table.values["region"], list(table.warnings)) == (list("ABC"), ["header_assumed"])


def test_years_above_more_years_are_data(read):
    assert read("A,1950,1987\nB,1932,2001\nC,1961,2020\n").values["column_2"] == [1950, 1932, 1961]


@pytest.mark.parametrize(
    ("first", "code"),
    [
        ("417,north,09S,7.5", "no_header"),
        ("KX 417,north,9,7.5", "no_header"),
        ("417,north,<5,7.5", "no_header"),
        ("417,north,other,7.5", "header_assumed"),
        ("A17,north,09S,7.5", "header_assumed"),
    ],
)
def test_a_first_row_with_a_code_is_data_or_is_reported(read, first, code):
    table = read(f"{first}\n" + "".join(f"42{n},south,1{n},{n}.25\n" for n in range(8)))
    assert "'header_row'" in table.warnings[code]
    assert {len(cells) for cells in table.values.values()} == {8 + (code == "no_header")}
