from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sweep
from sweep.tables import files
from sweep.tables.headers import read_table
from sweep.tables.series import read_series

CLEAN = "Day,Größe\n1,2.5\n2,NA\n3,1200\n"
LAYOUT = {"time": "Day", "columns": {"N": "Größe"}}


def read(content, **layout):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series("t.csv", LAYOUT | layout)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("NA", missing) for missing in ("", "n/a", "#N/A", "NaN", "-", "NULL")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("2.5", '"2,5"'),
        CLEAN.replace("1200", '"1,200.0"'),
        CLEAN.replace("1200", "1\u00a0200"),
        CLEAN.replace("\n", ",,\n") + ",,,\n\n",
        CLEAN.replace("2,NA\n", ""),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '# a "comment, with; marks\n' + CLEAN + "# the end\n",
        "Counts, 2024\n\n" + CLEAN,
        "# " + CLEAN,
        " day , GRÖSSE \n 1 , 2.5\n\n2,NA\n3, 1.2e3 ",
        '"","Day","Größe"\n"1",1,2.5\n"2",2,NA\n"3",3,1200\n',
        '"Day" "Größe"\n"1" 1 2.5\n"2" 2 NA\n"3" 3 1200\n',
        "Day,Größe\n3,1200\n1,2.5\n",
        "Day,Größe\n2024-02-28,2.5\n2024-02-29,\n2024-03-01,1200\n",
    ],
)
def test_every_way_of_saving_reads_alike(content):
    np.testing.assert_array_equal(read(content, time_step=1).values.ravel(), [2.5, np.nan, 1200])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Day,Größe\n", "no rows"),
        ("1,2\n2,3\n", "no header"),
        ("##\n.02###", "Unknown column"),
        ("Day,Count\n1,2\n", "Unknown column .*'Größe'.* Day, Count"),
        ("Day,Größe,Größe\n1,2,3\n", "there twice"),
        ("Day,Größe\n1,2\n2,about 3\n", "row 3, column 'Größe': 'about 3' .* not a number"),
        ("Day,Größe\n1,2\n2,-3\n", "row 3, .* negative"),
        ("Day,Größe\n1,2\n#DIV/0!,3\n", "row 3, column 'Day'.* not a number"),
        ("Day,Größe\n1,2\n2,inf\n", "row 3, .* not a number"),
        ("Day,Größe\n1,2\n2,3\n2,4\n", "row 4, column 'Day'.* repeated"),
        ("Day,Größe\n0.5,1\n1,2\n2,3\n3,4\n4,4\n", "row [23], .* step of 1"),
        ("Day,Größe\n1,2\n,3\n", "row 3, .* needs a time"),
        ("Day,Größe\n1,2\n2,3\n3,3\n1e9,3\n", "row 5, .* Check this time"),
        ("Day,Größe\n01/02/2024,2\n", "row 2, .* dayfirst"),
        ("Day,Größe\n1,2\n2,3,5\n", "row 3: it has 3 cell"),
        ("Day,Größe\n1,2\n2\n", "row 3: it has 1 cell"),
        ("Day,Größe\n4,2,5\n5,3,5\n", "one cell more"),
        ('Day,Größe,Note\n1,2,"open\n2,3,x\n', "row 2: a quote"),
        ("Day;Größe\n1;1,234\n2;7\n", "row 2, .* decimal="),
        ("Day;Größe\n1;1.234\n2;7,5\n", "row 2, .* decimal="),
        (b"\xd0\xcf\x11\xe0 old workbook", "Save it as xlsx"),
        ("Day,Größe,Art\n1,2,é\n".encode() + b"2,3,\xe9\n", "row 3: a byte"),
        (b"PK\x03\x04 broken", "not an xlsx"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(sweep.SweepError, match=message):
        read(content)


def test_a_row_of_totals_is_not_taken_for_a_series():
    with pytest.raises(sweep.SweepError, match=r"row 4, .* row of totals"):
        read("Cage,Day,Größe\na,1,2\na,2,3\nTotal,3,5\n", series="Cage")


def test_the_decimal_option_settles_it():
    assert [read("Day;Größe\n1;1,234\n", decimal=mark).values.item() for mark in ",."] == [1.234, 1234]


def test_a_guessed_code_page_is_named_and_can_be_given():
    content, layout = "Day,N,Cage\n1,2,Юг\n".encode("cp1251"), {"columns": {"N": "N"}, "series": "Cage"}
    with pytest.warns(sweep.SweepWarning, match="give the option encoding"):
        assert read(content, **layout).values.item() == 2
    assert read(content, **layout, encoding="cp1251").labels == ["Юг"]


def test_workbooks():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("counts")
    for row in (["Weevils"], [], ["Day", "Größe"], [1, 1.234], [2, None], [3, "1,5"]):
        sheet.append(row)
    book.save("t.xlsx")
    np.testing.assert_array_equal(read_series("t.xlsx", LAYOUT).values.ravel(), [1.234, np.nan, 1.5])
    book.copy_worksheet(sheet).append([4, "=B4*2"])
    book.save("t.xlsx")
    with pytest.raises(sweep.SweepError, match="several sheets"):
        read_series("t.xlsx", LAYOUT)
    with pytest.raises(sweep.SweepError, match="row 7"):
        read_series("t.xlsx", LAYOUT | {"sheet": "counts Copy"})


def test_the_size_limit():
    with open("big.csv", "wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(sweep.SweepError, match="limit of 50 MB"):
        read_table("big.csv", [], {})


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=8),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("\t", ",")]),
)
def test_numbers_survive_a_round_trip(numbers, dialect):
    frame = pd.DataFrame({"x": numbers, "half": 0.5})
    frame.to_csv("t.csv", sep=dialect[0], decimal=dialect[1])
    assert (
        read_table("t.csv", ["x"], {}).numbers("x").tolist()
        == read_table(frame, ["x"], {}).numbers("x").tolist()
        == numbers
    )


def test_long_and_wide_tables_agree():
    wide = pd.DataFrame({"cage": list("aaabb"), "t": [0, 1, 2, 1, 2], "X": [1, 2, 3, 4, 5], "Y": [6, 7, None, 9, 10]})
    layout = {"time": "t", "series": "cage", "columns": {"X": "X", "Y": "Y"}}
    expected = [[[1, 6], [2, 7], [3, np.nan]], [[np.nan, np.nan], [4, 9], [5, 10]]]
    np.testing.assert_array_equal(read_series(wide, layout).values, expected)
    long = wide.melt(["cage", "t"]).dropna()
    np.testing.assert_array_equal(
        read_series(long, layout | {"variable": "variable", "value": "value"}).values, expected
    )


def test_the_real_files_load_as_they_are(public_data):
    tits = read_series(public_data / "pomp" / "parus.csv", {"time": "year", "columns": {"N": "pop"}})
    np.testing.assert_array_equal(
        tits.values.ravel(), pd.read_csv(public_data / "pomp" / "parus.csv", sep=";", comment="#")["pop"]
    )
    flies = read_series(
        public_data / "pomp" / "blowflies.csv", {"time": "day", "series": "set", "columns": {"N": "count"}}
    )
    assert (flies.labels, flies.time_grid.step, np.isfinite(flies.values).sum()) == (["1", "2", "3", "4"], 1, 858)


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "|"])
def test_a_thousands_point_is_queried_whatever_the_separator(separator):
    content = "Day,Größe\n1,987\n2,1.234\n".replace(",", separator)
    with pytest.raises(sweep.SweepError, match=r"row 3, .* decimal="):
        read(content)
    assert read(content, decimal=",").values.ravel().tolist() == [987, 1234]


def test_three_decimals_alone_are_read_as_decimals_with_a_warning():
    with pytest.warns(sweep.SweepWarning, match="read as a decimal"):
        assert read("Day,Größe\n1,1.234\n2,2.500\n").values.ravel().tolist() == [1.234, 2.5]


def test_where_picks_rows_and_counts_the_rest():
    content = "Day,Größe,Set,Site\n1,5,1.0,a\n2,6,1.0,a\n1,7,2.0,a\n2,8,2.0,B\nlost,x,3,c\n"
    for where, values in [
        ({"set": 2}, [7, 8]),
        ({"Set": [1, 2], "Site": "b"}, [8]),
        ({"Set": {"between": [0, 1]}}, [5, 6]),
    ]:
        series = read(content, where=where)
        assert (series.values.ravel().tolist(), series.rows_excluded) == (values, 5 - len(values))
    with pytest.raises(sweep.SweepError, match=r"where\.Site: 'd'.* a, B, c"):
        read(content, where={"Site": "d"})
