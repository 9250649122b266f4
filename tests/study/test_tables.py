"""Data files: a file as people save it reads like a clean one, and a damaged one is refused by line."""

import random
import re
import subprocess
import sys
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest
from support import BSM1, needs_bsm1

from sweep.errors import InputError
from sweep.study.tables import read_series
from sweep.study.text import decode

TIMES, VALUES = [0, 0.5, 2], [1.5, -2.25, 1300]
ROWS = "0,1.5\n0.5,-2.25\n2,1300\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def read(tmp_path):
    """Write text, bytes, a frame or {sheet: rows} to a file and read a series from it, as lists."""

    def write_and_read(content, column="S", time_column=None, **options):
        path = tmp_path / "data"
        if isinstance(content, pl.DataFrame):
            content.write_parquet(path)
        elif isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for name, rows in content.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        times, values = read_series(path, column, time_column, **options)
        assert times.dtype == values.dtype == np.float64
        return times.tolist(), values.tolist()

    return write_and_read


def refused(message):
    return pytest.raises(InputError, match=".*".join(map(re.escape, message.split(" ... "))))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_decode(encoding, newline):
    assert decode(f"débit = 'µg €'{newline}x = 1{newline}".encode(encoding)) == "débit = 'µg €'\nx = 1\n"


@pytest.mark.parametrize("column", ["S", 2])
@pytest.mark.parametrize(
    "text",
    [
        "t,S\n" + ROWS,
        " T , s \n" + ROWS,
        "t [d],S (g/m3)\n" + ROWS,
        "Influent, plant 3\n\nt,S\nd,g/m3\n" + ROWS,
        "Site,North\nSamples,3\nDate,2024-01-05\nt,S\n[d],[-]\n" + ROWS,
        "t,S\n,mg/L\n" + ROWS,
        "# t,S\n" + ROWS,
        '# a "comment\nt,S\n0,1.5 # dry\n\n,\n#1,9\n0.5,-2.25\n% more\n2,1300',
        "sep=;\nt;S\n0;1,5\n0,5;-2,25\n2;1.300,0\n",
        "t;S;\n0;1,5;\n0,5;\u22122,25;\n2;1\u00a0300;\n",
        't,S\n"0","1,5"\n"0,5","-2,25"\n"2","1300"\n',
        't,S\n0,1.5\n0.5,-2.25\n2,"1,300.00"\n',
        't,S,note\n0,1.5,"a, ""b""\nand c"\n0.5,-2.25\n2,1300,5" pipe\n',
        "t,S,Q\n0,1.5,oops\n0.5,-2.25,\n2,1300,3.0.1\n",
        "t\tS\tnote\n0\t1.5\ta b\n0.5\t-2.25\t\n2\t1300\tc;d\n",
        "t|S\n0|1.5\n0.5|-2.25\n2|1300\n",
        "  t     S\n  0   1.5\n .5 -2.25\n 2. 1.3D+03\n",
        "t S\n0 1,5\n0,5 -2,25\n2 1300\n",
        "t [d] S [g/m3]\n0 1.5\n0.5 -2.25\n2 1300\n",
        "Time in days  S\n0  1.5\n0.5  -2.25\n2  1300\n",
        "t, S\n0, 1.5\n0.5, -2.25\n2, +1.3e3\n",
    ],
)
def test_saved_forms_read_like_a_clean_file(read, text, column):
    assert read(text, column) == (TIMES, VALUES)


def test_files_without_a_header(read):
    assert read(ROWS, 2) == read("Influent of plant A\n" + ROWS, 2) == (TIMES, VALUES)
    assert read("0,5 100,5\n1,5 200,5\n", 2) == ([0.5, 1.5], [100.5, 200.5])
    assert read("0,7", 2) == ([0], [7])
    with refused("no column is named 'S' ... no header"):
        read(ROWS)


def test_choice_of_columns(read):
    assert read("SS,Ss,t\n1,2,3\n", "Ss", "t") == ([3], [2])
    assert read("time,1,2\n0,5,6\n", "2") == read("time,1,2\n0,5,6\n", 3) == ([0], [6])
    assert read("t,h,m\nh,m,h\n0,5,6\n", "h") == ([0], [5])
    assert read(",t,S\n0,5,1\n1,7,2\n", "S", "t") == ([5, 7], [1, 2])


@pytest.mark.parametrize("column", ["S", 2])
@pytest.mark.parametrize("line", [2, 3, 4])
@pytest.mark.parametrize(
    "row",
    [
        *(f"@,{cell},7" for cell in ["abc", "", "NaN", "inf", "1e999", "1.2.3", "<0.1", "5 mg/L", "#N/A"]),
        *(f"{cell},1,7" for cell in ["abc", "", "nan", "#REF!", "####", "d"]),
        *["n/a,n/a,n/a", "abc,def,ghi", ",,7", "@", "@,7", "@,1,5,7", "@,,1,7", "@;1;7", '@,"1,7'],
    ],
)
def test_damage_is_refused_in_any_row(read, row, line, column):
    lines = ["t,S,Q", "0,1.5,7", "1,2.5,7", "2,3.5,7"]
    lines[line - 1] = row.replace("@", str(line - 2))
    with pytest.raises(InputError, match=rf"data, line {line}\b"):
        read("\n".join(lines), column)


@pytest.mark.parametrize("line", [3, 4])
def test_dashes_are_units_only_above_the_data(read, line):
    lines = ["t,S,Q", "0,1.5,7", "1,2.5,7", "2,3.5,7"]
    lines[line - 1] = "-,-,-"
    with pytest.raises(InputError, match=rf"data, line {line}\b"):
        read("\n".join(lines), "S")


@pytest.mark.parametrize("row", ["0,abc", "abc,1", ",1", "0,", "0", "NaN,NaN", "0;1", "0 d,1 g"])
def test_a_damaged_first_row_is_no_header(read, row):
    with refused("line 1, column"):
        read(f"{row}\n1,2\n2,3\n3,4\n", 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,S\n0,1\n2,1\n1,1\n", "line 4, column 1 (t): '1' is not later than '2'"),
        ("t,S\n0,1\n0,1\n", "line 3, column 1"),
        ("t,S,S\n0,1,2\n", "line 1: 'S' names columns 2 and 3"),
        ("t,Ss\n0,1\n", "Did you mean 'Ss'?"),
        ("S,Q\n0,1\n", "both time and value"),
        ("t,S,Q\n2024-01-01 10:00,NaN,3\n2024-01-01 11:00,1.5,3\n", "line 2, column 2 (S): 'NaN'"),
        ("t,S\n0,1,5\n1,2,5\n", "line 1: the header has 2 columns but the rows have 3"),
        ("t,Q, in,S,X\n0,1,5,6\n1,2,5,6\n", "line 1: the header has 5 columns"),
        ("t,S,note\n0,1.5,\n1,2,5,\n2,3.5,\n", "line 3"),
        ("t,S,note\n0,1.5,a\n1,2,5,b\n2,3.5,c\n", "line 3"),
        ("t,S,Q,note\n0,1,7,a\n1,7,b\n2,3,7,c\n", "line 3"),
        ('t,S,note\n0,1,"\n1,2,x\n2,3,"\n3,4,y\n', "line 2: a quotation mark"),
        ("t,S\n0,1\n1,2\nTotal,3\n", "line 4, column 1 (t): 'Total'"),
        ("t;S\n0;1,5\n1;2.5\n2;3,5\n", "line 3, column 2 (S): '2.5' ... decimal mark ','"),
        ("t;S\n0;1,5\n1;1.234\n", "line 3, column 2 (S): '1.234' ... Set decimal"),
        ('t,S\n0,"1,234"\n', "Set decimal"),
        ("", "no rows of data"),
        ("t,S\n", "no rows of data"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03abcdefgh" * 3, "not a text table"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
    ],
)
def test_messages(read, text, message):
    with refused(message):
        read(text)


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_decimals_or_thousands(read, mark, other):
    text = f"t;S\n0;1{mark}234\n1;950\n"
    with refused(f"line 2, column 2 (S): '1{mark}234' ... Set decimal"):
        read(text)
    assert read(text, decimal=mark)[1] == read(text + f"1{mark}5;1\n")[1][:2] == [1.234, 950]
    assert read(text, decimal=other)[1] == read(text + f"1{other}5;1\n")[1][:2] == [1234, 950]


@pytest.mark.parametrize(
    "stamps",
    [
        "2024-01-31 18:00|2024-02-01|2024-02-01 06:00:00",
        "2024-01-31T18:00:00Z|2024-02-01T01:00:00+01:00|2024-02-01T00:30:00.000-0530",
        "31.01.2024 18:00|31.01.2024 24:00|1.2.2024 6:00",
        "1/31/24 6:00 PM|2/1/24 12:00 AM|2/1/24 6:00 am",
        "31-Jan-2024 18:00|1 February 2024 00:00|Feb 1, 2024 06:00",
        "01/02/2024 06:00|01/02/2024 12:00|01/02/2024 18:00",
        "18:00|00:00|06:00",
        "18:00:00|24:00:00|30:00:00",
    ],
)
def test_dates_and_clock_times(read, stamps):
    assert read("t;S\n" + "".join(f"{stamp};1\n" for stamp in stamps.split("|")))[0] == [0, 0.25, 0.5]


def test_date_and_clock_in_separate_columns(read):
    rows = "2024-01-01 18:00 1\n2024-01-04 00:00 2\n"
    expected = ([0, 2.25], [1, 2])
    assert read("date time S\n" + rows) == read("date time S\n" + rows, "S", "time") == expected
    assert read("time S\n" + rows) == read(rows, 3) == expected


def test_spaces_between_thousands_settle_the_mark(read):
    assert read("t;S\n0;1,234\n1;1 001,234\n")[1] == [1.234, 1001.234]


def test_workbook_clock_past_24_hours(read):
    stamps = [time(18), datetime(1900, 1, 1), datetime(1900, 1, 1, 6)]
    assert read({"Data": [["t", "S"], *([stamp, 1] for stamp in stamps)]})[0] == [0, 0.25, 0.5]


def test_day_or_month_first(read):
    text = "t,S\n01/02/2024,1\n01/03/2024,2\n"
    with refused("line 3, column 1 (t): '01/03/2024' ... date_order"):
        read(text)
    assert read(text, date_order="dmy")[0] == [0, 29]
    assert read(text, date_order="mdy")[0] == [0, 1]


@pytest.mark.parametrize(
    ("stamps", "line"),
    [
        ("10:00|09:45|10:30", 3),
        ("12:30|12:45|01:00", 4),
        ("10:00|10:75|11:00", 3),
        ("2024-02-28|2024-02-30|2024-03-01", 3),
        ("2024-02-28 10:00|2024-02-28 25:00|2024-03-01 10:00", 3),
        ("soon|2024-02-28|2024-02-29", 2),
        ("2024-01-01 10:00Z|2024-01-01 11:00|2024-01-01 12:00Z", 3),
        ("24/01/29|24/01/30|24/01/31", 2),
    ],
)
def test_faulty_dates_and_clock_times(read, stamps, line):
    with refused(f"line {line}, column 1"):
        read("t,S\n" + "".join(f"{stamp},1\n" for stamp in stamps.split("|")))


def test_workbook(read):
    rows = [["Influent"], [], ["t", "S"], ["d", "g/m3"], [0, 1.234], [], ["# note"], [0.5, "2,5"]]
    assert read({"Notes": [["Read me"]], "Data": rows}) == ([0, 0.5], [1.234, 2.5])
    with refused("sheet 'Data', row 9, column 2 (S): 'True'"):
        read({"Data": [*rows, [1, True]]})
    with refused("row 3, column 4"):
        read({"Data": [["t", "Q", "S"], [0, 1, 2], [1, None, 1, 2], [2, 1, 2]]})


def test_table_away_from_the_first_column(read):
    book = {"Data": [["Title"], [None, "t", "S"], [None, 0, 5]]}
    assert read(book) == read(book, 3, 2) == ([0], [5])
    with refused("column 1 is empty"):
        read(book, 2, 1)


def test_choice_of_sheet(read):
    book = {"Dry": [["t", "S"], [0, 1]], "Rain": [["t", "S", "Q"], [0, 2, 3]]}
    assert read(book, sheet="rain") == read(book, sheet=2) == ([0], [2])
    assert read(book, "Q") == ([0], [3])
    with refused('sheet = "Dry"'):
        read(book)
    with refused("Did you mean 'Rain'?"):
        read(book, sheet="Rian")
    with refused("only a workbook"):
        read(ROWS, sheet=1)


@pytest.mark.parametrize(
    ("stamps", "days"),
    [
        ([datetime(2024, 1, 1, 18), datetime(2024, 1, 2)], 0.25),
        ([date(2024, 1, 2), date(2024, 2, 1)], 30),
        ([time(21), time(3)], 0.25),
        ([timedelta(0), timedelta(hours=36)], 1.5),
    ],
)
def test_typed_times(read, stamps, days):
    book = {"Data": [["t", "S"], *([stamp, 1] for stamp in stamps)]}
    assert read(book)[0] == read(pl.DataFrame({"t": stamps, "S": 1}))[0] == [0, days]


def test_parquet(read):
    frame = pl.DataFrame({"t": [0, 1], "S": [1.234, 1 / 3e20], "gap": [1, None], "list": [[1], [2]]})
    assert read(frame) == ([0, 1], [1.234, 1 / 3e20])
    with refused("row 2, column 3 (gap): the cell is empty"):
        read(frame, "gap")
    with refused("row 1, column 4 (list)"):
        read(frame, "list")
    local = pl.Series([datetime(2024, 3, 31), datetime(2024, 3, 31, 7)]).dt.replace_time_zone("Europe/Paris")
    assert read(frame.with_columns(t=local))[0] == [0, 0.25]


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "large.csv"
    with refused("large.csv: No such file"):
        read_series(path, 2)
    with refused("not a file"):
        read_series(tmp_path, 2)
    with path.open("wb") as sparse:
        sparse.truncate(10**9 + 1)
    with refused("limit of 1 GB"):
        read_series(path, 2)
    path.unlink()


def test_importing_loads_no_table_library():
    code = "import sys, sweep.study.tables; assert not {'polars', 'python_calamine'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("seed", range(100))
def test_random_files_read_exactly_or_name_the_damaged_line(read, seed):
    rng = random.Random(seed)
    delimiter, mark = rng.choice(",;\t| "), rng.choice(".,")
    quote = '"' if delimiter == mark else rng.choice(["", '"'])
    height, width = rng.randint(3, 12), rng.randint(2, 5)
    index = rng.randrange(1, width)
    numbers = [[f"{i + rng.random() / 2:.4f}" for i in range(height)]]
    numbers += [[f"{rng.uniform(-2e3, 2e3):.2f}" for _ in range(height)] for _ in range(1, width)]
    rows = [[cell.replace(".", mark) for cell in row] for row in zip(*numbers, strict=True)]
    top = rng.choice([[], [["Plant influent"]], [["# exported"], []]])
    column = index + 1
    if rng.random() < 0.7:
        top += [["time", *"ABCD"[: width - 1]], *rng.choice([[], [["d"] + ["g/m³"] * (width - 1)]])]
        column = rng.choice([column, " abcd"[index]])

    def saved():
        lines = (delimiter.join(quote + cell + quote for cell in row) for row in top + rows)
        return rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(ENCODINGS))

    assert read(saved(), column) == ([*map(float, numbers[0])], [*map(float, numbers[index])])
    damaged = rng.choice([0, rng.randrange(height)])
    rows[damaged][rng.choice([0, index])] = rng.choice(["", "NaN", "x", "1..2", "-", "#DIV/0!"])
    with pytest.raises(InputError, match=rf"line {len(top) + damaged + 1}\b"):
        read(saved(), column)


@needs_bsm1
@pytest.mark.parametrize(("name", "first"), [("Ss", 63.63455), ("Snh", 30.24762)])
def test_bsm1_text_and_workbook_agree(name, first):
    times, values = read_series(BSM1 / "Inf_rain_2006.txt", name)
    assert (len(times), times[-1], values[0]) == (1345, 14, first)
    np.testing.assert_array_equal(read_series(BSM1 / "Inf_rain_2006.xlsx", name), (times, values))


@needs_bsm1
def test_bsm1_other_copies():
    assert read_series(BSM1 / "inf_dry_2006.tsv", "S_S")[1][0] == 63.63455
    assert read_series(BSM1 / "dryinfluent.csv", 16)[1][[0, -1]].tolist() == [21477, 18409]
    assert read_series(BSM1 / "raininfluent.csv", 3)[1][[0, -1]].tolist() == [63.63, 67.5]
    with refused("raininfluent.csv, line 998, column 16: '30.044.50'"):
        read_series(BSM1 / "raininfluent.csv", 16)
