"""Which column of a data file is time, which rows a case needs, and what lies between rows."""

import hashlib
import random
from pathlib import Path

import polars as pl
import pytest
from support import PERIODIC, changed, rows, write

import sweep
from sweep.study.data import DataFiles
from sweep.study.tables import read_series

KEY = "species.S.influent"
SHORT = changed(PERIODIC, {"time.horizon": 2, "time.step": 0.5})
CLEAN = "t,COD\n0,1\n1,2\n2,3\n"


def read(text, column="COD", **options):
    Path("feed.csv").write_text(text)
    return tuple(array.tolist() for array in read_series(Path("feed.csv"), column, **options))


def study(text, changes=None, **keys):
    Path("feed.csv").write_text(text)
    return write(SHORT, {KEY: {"file": "feed.csv", "column": "COD", **keys}} | (changes or {}))


def objective(path):
    return sweep.solve(path).row["objective"]


def like(expression):
    return pytest.approx(objective(write(SHORT, {KEY: expression}, "formula.toml")), rel=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        ",time_d,COD\n0,0,1\n1,0.25,2\n2,2,3\n",
        '"","Elapsed time in days","COD"\n"1",0,1\n"2",0.25,2\n"3",2,3\n',
        "Unnamed: 0,COD,run_time\n4,1,0\n7,2,0.25\n9,3,2\n",
        "Q,t [d],COD\n5,0,1\n6,0.25,2\n8,2,3\n",
        "T,time,COD\n5,0,1\n6,0.25,2\n8,2,3\n",
        "S,day,COD,T_in,retention_time\n5,0,1,1,1\n6,0.25,2,2,2\n8,2,3,3,3\n",
        "COD,t\n1,0\n2,0.25\n3,2\n",
        "site,taken,COD\nA,2024-01-01,1\nA,2024-01-01 06:00,2\nA,2024-01-03,3\n",
        "no,when,at,COD\n1,2024-01-01,0:00,1\n2,2024-01-01,6:00,2\n3,2024-01-03,0:00,3\n",
        "age [d],date,COD\n0,2024-01-01,1\n0.25,2024-02-01,2\n2,2024-03-01,3\n",
        "x,retention_time,COD\n0,1,1\n0.25,2,2\n2,3,3\n",
        ",COD\n0,1\n0.25,2\n2,3\n",
        "t,COD\n2,3\n0.25,2\n0,1\n",
        "t,COD\n2024-01-03,3\n2024-01-01 06:00,2\n2024-01-01,1\n",
        *(
            f"t,COD,Q\n{units}\n0,1,7\n0.25,2,7\n2,3,7\n"
            for units in ("-,-,-", "--,--,", ",mgN,NTU", ",g m-3,", ",-,-", ",1,m3/d")
        ),
        "t,COD\nMon 2024-01-01,1\nMon 2024-01-01 06:00,2\nWed. 2024-01-03,3\n",
        "t;COD\nMonday, January 1, 2024;1\nMon, 01 Jan 2024 6:00 AM;2\n2024-01-03 (Wed);3\n",
        't,COD\n"Mon, 01 Jan 2024 00:00 GMT",1\n"Mon, 1 Jan 2024 6:00 GMT",2\n"Wed, 3 Jan 2024 0:00 GMT",3\n',
        "t  COD\n   NTU\n0  1\n0.25  2\n2  3\n",
    ],
)
def test_the_times_are_found(text):
    assert read(text) == ([0, 0.25, 2], [1, 2, 3])


@pytest.mark.parametrize("form", ["Mon Jan {} 00:00:00 2024", "{} days 06:00:00", "Mo 0{}.01.2024", "2024-W0{}"])
@pytest.mark.parametrize("mark", ",;")
def test_times_in_an_unknown_form_are_refused_as_such(form, mark):
    with pytest.raises(sweep.InputError, match=r"line 2, column 1 \(t\): .* is not a time in a known form"):
        read(f"t{mark}COD\n{form.format(1)}{mark}1\n{form.format(2)}{mark}2\n")


def test_the_times_are_found_in_parquet_and_without_a_header():
    pl.DataFrame({"COD": [1, 2], "index": [0, 1], "t": [0.0, 0.25]}).write_parquet("feed")
    assert read_series(Path("feed"), "COD")[0].tolist() == [0, 0.25]
    assert read("0,2024-01-01,1\n1,2024-01-05,2\n", 3)[0] == [0, 4]


@pytest.mark.parametrize(
    "text",
    [
        ",x,COD\n0,0,1\n1,0.25,2\n2,2,3\n",
        ",x,COD\n3,0,1\n5,0.25,2\n9,2,3\n",
        "index,Q,COD\n1,5,1\n2,4,2\n3,6,3\n",
        ",time_d,time_h,COD\n0,0,0,1\n1,0.25,6,2\n2,2,48,3\n",
        '"t" "COD"\n"1" 0 1\n"2" 0.25 2\n"3" 2 3\n',
    ],
)
def test_row_numbers_are_times_only_if_the_study_says_so(text):
    column = len(text.splitlines()[1].replace(",", " ").split())
    with pytest.raises(sweep.InputError, match=r"feed\.csv, line 1: .*time_column"):
        read(text, column)
    assert read(text, column, time_column=1)[0][0] in (0, 1, 3)


@pytest.mark.parametrize(
    "stamps",
    [
        "2024-01-01 00:00 CET|2024-01-01 06:00 CET|2024-01-01 12:00 CET",
        "2024-03-31 00:00 CET|2024-03-31 07:00 CEST|2024-03-31 13:00 CEST",
        "11/3/2024 12:00 AM (EDT)|11/3/2024 5:00 AM (EST)|11/3/2024 11:00 AM (EST)",
        "2024-01-01 00:00 AMT|2024-01-01 06:00 AMT|2024-01-01 12:00 AMT",
        "2024-01-01 00:00 UTC+1|2024-01-01 10:30 GMT+05:30|2024-01-01 11:00 UTC",
        "2024-03-31T00:00+01:00[Europe/Paris]|2024-03-31 07:00 +0200 CEST|2024-03-31 10:00-01",
        "18:00 Central European Time|00:00 Central European Time|06:00 Central European Time",
        "2024-10-27,00:00 MESZ|2024-10-27,05:00 MEZ|2024-10-27,11:00 MEZ",
    ],
)
def test_named_zones(stamps):
    header = "date,time,COD\n" if "," in stamps else "time,COD\n"
    assert read(header + "".join(f"{stamp},1\n" for stamp in stamps.split("|")))[0] == [0, 0.25, 0.5]


@pytest.mark.parametrize("zones", [("CET", "IST"), ("CET", "UTC"), ("Europe/Paris", "Europe/Paris")])
def test_zones_without_known_offsets_are_refused_by_name(zones):
    with pytest.raises(sweep.InputError, match=rf"line 2, column 1 \(t\): .*{zones[0]}' names a time zone"):
        read("t,COD\n2024-01-01 00:00 {},1\n2024-01-02 00:00 {},2\n".format(*zones))


@pytest.mark.parametrize("tail", ["400,NaN", "3,1.2.3\n4,5", "3,4\n3,5", "5,4\n4,5", "Total,6", "3", "3,4,5"])
def test_damage_matters_only_to_the_cases_that_reach_it(tail):
    path = study(f"t,COD\n-2,x\n-1,0\n0,1\n1,2\n2,3\n{tail}\n", {"axes": {"time.horizon": [2, 2.5]}}, extend="hold")
    short, long = rows(path).sort("time.horizon").to_dicts()
    assert short["objective"] == like("1 + t")
    assert long["status"] == "invalid"
    assert f"feed.csv, line {8 if tail[:3] in ('3,4', '5,4') and len(tail) > 5 else 7}" in long["message"]


def test_a_results_folder_remembers_the_damage():
    sweep.run(study(CLEAN + "3,NaN\n4,5\n", extend="repeat"), "out", workers=0)
    Path("feed.csv").unlink()
    assert objective("out") == like("1 + t")
    with pytest.raises(sweep.InputError, match=r"line 5, column 2 \(COD\): 'NaN' .* gaps = \"skip\""):
        sweep.solve("out", set={"time.horizon": 3})


@pytest.mark.parametrize("seed", range(40))
def test_random_damage_leaves_exactly_the_rows_before_it(seed):
    rng = random.Random(seed)
    count = rng.randint(6, 12)
    lines, damaged = [f"2024-01-{day + 1:02},{day}.5" for day in range(count)], rng.randrange(1, count)
    stamp, value = lines[damaged].split(",")
    lines[damaged] = rng.choice([f"{stamp},", f"{stamp},n/a", f"2024-02-30,{value}", f"soon,{value}", stamp])
    is_reversed = rng.random() < 0.5
    Path("feed.csv").write_text("\n".join(["t,COD", *(lines[::-1] if is_reversed else lines)]))
    samples = DataFiles(Path()).samples("feed.csv", column="COD")
    assert samples.times.tolist() == (samples.values - 0.5).tolist() == list(range(damaged))
    assert f"line {count - damaged + 1 if is_reversed else damaged + 2}," in samples.damage_after


def test_gaps_can_be_skipped_but_damaged_readings_cannot():
    assert read("t,COD\n0,1\n0.5,\n1,NaN\n1.2,Bad Input\n1.5,#N/A\n2,3\n", gaps="skip") == ([0, 2], [1, 3])
    assert read("t,COD\n2024-01-01,-\n2024-01-02,5\n", gaps="skip") == ([1], [5])
    assert objective(study("t,COD\n0,1\n1,\n2,3\n", gaps="skip")) == like("1 + t")
    with pytest.raises(sweep.InputError, match="line 3"):
        read("t,COD\n0,1\n1,1.2.3\n2,3\n", gaps="skip")
    with pytest.raises(sweep.InputError, match="only gaps"):
        read("t,COD\n0,\n1,\n", gaps="skip")


def test_values_can_be_held_between_rows():
    assert objective(study(CLEAN, interpolation="hold")) == like("1 + floor(t)")
    thirds = "t,COD\n0,1\n0.16667,2\n0.33333,1\n"
    held = objective(study(thirds, interpolation="hold", extend="repeat", time_scale=3))
    assert held == like("1 + (floor(2*t) % 3 == 1)")
    ids = {next(sweep.load(study(CLEAN, interpolation=form)).blocks()).ids[0] for form in ("linear", "hold")}
    assert len(ids) == 2
    assert next(sweep.load(study(CLEAN)).blocks()).ids[0] in ids


@pytest.mark.parametrize(("first", "last"), [(45322, 45324), (2, 3), (-5, 0)])
def test_a_file_outside_the_horizon_is_not_held(first, last):
    with pytest.raises(sweep.InputError, match=f"covers t = {first} to {last}, but the study needs 0 to 2. Count"):
        objective(study(f"t,COD\n{first},1\n{last},5\n", extend="hold"))


def test_the_digest_is_of_the_bytes_that_were_parsed(monkeypatch):
    Path("feed.csv").write_text(CLEAN)
    read_bytes = Path.read_bytes

    def read_and_replace(path):
        data = read_bytes(path)
        path.write_text("t,COD\n0,9\n")
        return data

    monkeypatch.setattr(Path, "read_bytes", read_and_replace)
    samples = DataFiles(Path()).samples("feed.csv", column="COD")
    assert samples.values.tolist() == [1, 2, 3]
    # Stored ids depend on this recipe.
    assert samples.digest == hashlib.sha256(f'{CLEAN}{{"column": "COD", "time_column": 1}}'.encode()).hexdigest()[:32]


def test_found_times_and_row_numbers_are_different_data():
    Path("feed.csv").write_text(",t,COD\n0,0,1\n1,5,2\n")
    files = DataFiles(Path())
    counted, found = (files.samples("feed.csv", column="COD", time_column=given) for given in (1, None))
    assert (counted.times[1], found.times[1]) == (1, 5)
    assert counted.digest != found.digest
    Path("feed.csv").unlink()
    assert files.fork().samples("feed.csv", column="COD") is found
