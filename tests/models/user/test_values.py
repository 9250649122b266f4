"""What a study gives reaches `solve`, and what `solve` returns reaches its column, unchanged or not at all."""

import datetime
import json
import random
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from support import rows

import sweep
from sweep.cli.options import read_overrides
from sweep.study.json_schema import json_schema

BIG = 2**53 + 1


@pytest.fixture(autouse=True)
def _own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])


def study(field, toml="", body="return {'objective': 0, 'got': repr(case.x)}", column="str", top=""):
    Path("echo.py").write_text(f"""
import datetime, decimal, enum, fractions, pathlib, random, time, typing, numpy as np, sweep
from pydantic import BaseModel, Field
{top}
class Echo(sweep.Model):
    table, columns = "m", {{"got": {column}}}
    class Schema(BaseModel):
        {field}
    def solve(self, case):
        {body}
""")
    Path("study.toml").write_text(f'model = "echo.py:Echo"\n{toml}\n')
    return Path("study.toml")


def arrived(path, **options):
    row = sweep.solve(path, **options).row
    return row["got"] or row["message"]


def case_id(path):
    return next(sweep.load(path).blocks()).ids[0]


@pytest.mark.parametrize(
    ("kind", "written", "value"),
    [
        ("int", BIG, BIG),
        ("int", f'"{BIG}"', BIG),
        ("int", 2**127 + 1, 2**127 + 1),
        ("int", 2**64, 2**64),
        ("int", "'10**18'", 10**18),
        ("int", "'-max(2**70, 1) if 1 < 2 else 0'", -(2**70)),
        ("int", "'b * a'\nparameters = { a = 0.1, b = '10**19' }", 10**18),
        ("int", "'b'\nparameters.b = '2**a'\naxes.'parameters.a' = [64]", 2**64),
        ("int", "1\naxes.'m.x' = ['10**18', 1]", 10**18),
        ("float", "'a'\naxes.'parameters.a' = ['10**22 + 1']", 1e22),
        ("int | float", 2**60, 2**60),
        ("list[int]", [1, -BIG], [1, -BIG]),
        ("float", "-0.0", -0.0),
        ("float", "-inf", -np.inf),
        ("dict", "{ a = [-0.0, true, 1, 1.0, '1'] }", {"a": [-0.0, True, 1, 1.0, "1"]}),
        ("typing.Any", "2.0", 2.0),
        ("float | str", "nan", np.nan),
        ("float | str", "'1.10'", "1.10"),
        ("datetime.date = Field(strict=True)", "2024-01-02", datetime.date(2024, 1, 2)),
        ("typing.Any", "[03:04:05.5]", [datetime.time(3, 4, 5, 500_000)]),
        ("float | None = 5.0", "false", None),
        ("str | None = 'a'", "false", None),
        ("list[int | None]", "[1, false]", [1, None]),
        ("bool | None = True", "false", False),
        ("bool | None = True", "'none'", None),
        ("Inner | None = Inner()", "false", None),
    ],
)
def test_a_value_arrives_as_written(kind, written, value):
    path = study(f"x: {kind}", f"m.x = {written}", top="class Inner(BaseModel): y: int = 1")
    assert arrived(path) == repr(value)


@pytest.mark.parametrize(
    ("kind", "toml", "complaint"),
    [
        ("float", f"m.x = {BIG}", "would be rounded"),
        ("tuple[float, ...]", f"m.x = [{BIG}]", "would be rounded"),
        ("int", "m.x = '2**53 + 1'", "too large to compute exactly"),
        ("int", f"m.x = 'a + 1'\nparameters.a = {BIG - 1}", "too large to compute exactly"),
        ("int", f"m.x = '{BIG} * 1'", "too large to compute exactly"),
        ("int", "m.x = 'exp(40)'", "too large to compute exactly"),
        ("int", "m.x = 'a'\nparameters.a = '2**53 + 1'", "too large to compute exactly"),
        ("int", "m.x = 'a'\naxes.'parameters.a' = ['2**53 + 1']", "too large to compute exactly"),
        ("int", f"m.x = 'a % 10'\naxes.'parameters.a' = [{BIG}]", "would be rounded"),
        ("float | str", "m.x = true", "true is not a number"),
        ("dict[str, float]", "m.x = { a = true }", "true is not a number"),
        ("float", "m.x = 2024-01-02", "a date or a clock time"),
        ("str", "m.x = 2024-01-02", "Give text in quotes"),
        ("float | None", "m.x = 'None'", "to give None, write false"),
        ("float", "m.x = '''1 # one\n+ 2'''", "would hide the lines after it"),
    ],
)
def test_a_value_that_would_change_is_refused(kind, toml, complaint):
    with pytest.raises(sweep.InputError, match=rf"(?s)study\.toml: (m\.x|parameters\.a).*{complaint}"):
        arrived(study(f"x: {kind}", toml))


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("int", [BIG - 1, BIG]),
        ("float", ["0.0", "-0.0"]),
        ("pathlib.Path | None = pathlib.Path('a')", [None, "false"]),
        ("typing.Any", ["2024-01-02", "'2024-01-02'", "2024-01-02T00:00:00", "true", 1, "'1'"]),
    ],
)
def test_different_values_are_different_cases(kind, values):
    ids = {case_id(study(f"x: {kind}", "" if value is None else f"m.x = {value}")) for value in values}
    assert len(ids) == len(values)


@pytest.mark.parametrize("seed", range(4))
def test_large_whole_numbers_reach_the_model_and_their_column(seed):
    rng = random.Random(seed)
    bits = (54, 62, 64, 100)[seed]
    values = [1, (first := rng.getrandbits(bits) | 1 << bits - 1), first + 1, first + 2]
    toml = f"exclude = [{{ 'm.x' = {values.pop(2)} }}]\naxes.'m.x' = {[*values, first + 1]}"
    sweep.run(study(f"x: {rng.choice(['int', 'int | str'])}", toml), "out", workers=0)
    table = sweep.scan("out").collect()
    assert sorted((int(x), int(got)) for x, got in table.select("m.x", "got").rows()) == [(x, x) for x in values]
    assert arrived("out", case=table["case_id"][1]) == table["got"][1]


@pytest.mark.parametrize("values", [(BIG - 1, BIG), (0.5, BIG), (1, 2**64 + 1)])
def test_versions_of_a_study_keep_their_large_numbers_apart(values):
    path = study("x: int | float")
    for value in values:
        sweep.run(path, "out", workers=0, set={"m.x": value})
    table = sweep.scan("out", all=True).collect().sort("run")
    assert list(map(str, table["m.x"])) == table["got"].to_list() == list(map(str, values))


def test_ranges_and_exclusions_keep_every_digit_of_whole_numbers():
    first = 10**15 + 1
    toml = f"exclude = {{ 'm.x' = {first} }}\naxes.'m.x' = {{ linear = [{first}, {first + 20}], points = 3 }}"
    assert sorted(rows(study("x: int", toml))["m.x"]) == [first + 10, first + 20]


def test_dates_are_axes_and_survive_in_the_results():
    path = study("x: datetime.datetime = Field(strict=True)", "axes.'m.x' = [2024-01-02T03:04:05+01:00]")
    sweep.run(path, "out", workers=0)
    assert sweep.run(path, "out", workers=0).stored == 1
    (row,) = sweep.scan("out").collect().to_dicts()
    assert row["m.x"] == "2024-01-02T03:04:05+01:00"
    assert sweep.solve("out", row["case_id"]).row["case_id"] == row["case_id"]
    assert arrived("out") == row["got"]


def test_none_on_an_axis_is_the_case_that_omits_the_key():
    omitted = case_id(study("x: float | None = None"))
    path = study("x: float | None = None", "axes.'m.x' = [1, false]")
    table = rows(path).sort("m.x")
    assert table.select("m.x", "got").rows() == [("1", "1.0"), ("false", "None")]
    assert table["case_id"][1] == omitted
    jsonschema.validate({"m": {"x": False}}, json.loads(json_schema(sweep.load(path).schema)))


@pytest.mark.parametrize(
    ("given", "value"),
    [
        (np.uint64(2**64 - 1), 2**64 - 1),
        (np.array([[1, BIG]]), [[1, BIG]]),
        (np.array([np.float32(0.5), np.True_], object), [0.5, True]),
        (np.array(["2024-01-02"], "datetime64[ns]"), [datetime.datetime(2024, 1, 2)]),
        (np.datetime64("2024-01-02"), datetime.date(2024, 1, 2)),
        *((given, None) for given in (np.datetime64(1, "ns"), np.timedelta64(1, "ns"), np.complex128(1j))),
        (np.ma.array([1, 2], mask=[0, 1]), None),
        ("\udcff", None),
    ],
)
def test_values_from_python(given, value):
    path = study("x: typing.Any")
    if value is None:
        with pytest.raises(sweep.InputError, match=r"\(--set\): m\.x"):
            sweep.load(path, set={"m.x": given})
    else:
        assert arrived(path, set={"m.x": given}) == repr(value)


def test_values_from_the_command_line():
    path = study("x: typing.Any", "[variants.v.'1.1']\n'm.x' = 'old'\n[variants.v.'1.10']\n'm.x' = 'new'")
    for text, value in {
        "m.x=1#2": "1#2",
        "m.x=1\ny=2": "1\ny=2",
        "m.x='#'": "#",
        "m.x=1.5": 1.5,
        "v=1.10": "new",
    }.items():
        assert arrived(path, set=read_overrides([text])) == repr(value)


def test_a_key_named_file_is_not_rewritten():
    study("file: str", r"m.file = '~\a'", "return {'objective': 0, 'got': case.file}")
    Path("sub").mkdir()
    Path("sub/study.toml").write_text('extends = "../study.toml"')
    assert arrived("sub/study.toml") == r"~\a"
    assert arrived("sub/study.toml", set={"m.file": "s3://b/x"}) == "s3://b/x"


def test_a_model_that_changes_its_input_changes_no_other_case():
    body = "case.x['a'].append(0); return {'objective': len(case.x['a'])}"
    assert set(rows(study("x: dict; k: int", "m.x = { a = [] }\naxes.'m.k' = [1, 2]", body))["objective"]) == {1}


FAILS = object()
RETURNS = {
    "bool": {"[False]": FAILS, "2": FAILS, "''": FAILS, "{}": FAILS, "np.array(np.nan)": None, "np.int8(0)": False},
    "float": {
        "np.complex128(1 + 2j)": FAILS,
        "np.complex64(2)": 2.0,
        "2**53 + 1": FAILS,
        "True": 1.0,
        "np.timedelta64(1, 'ns')": FAILS,
        "np.ones(2)": FAILS,
        "decimal.Decimal('1e400')": FAILS,
        "fractions.Fraction(1, 4)": 0.25,
        "np.ma.masked": None,
        "np.array([-0.0])": -0.0,
        "-np.inf": -np.inf,
        "'1.5'": 1.5,
    },
    "int": {"2**53 + 1": BIG, "-2**63": -(2**63), "np.uint64(2**63)": FAILS, "np.inf": FAILS, "'2.5'": FAILS},
    "str": {
        "np.arange(2000)": FAILS,
        "[1, {'a': (0.1, None)}]": "[1, {'a': (0.1, None)}]",
        "[np.arange(2000)]": FAILS,
        "b'a'": FAILS,
        "chr(0xdcff)": FAILS,
        "enum.Enum('E', {'a': 'b'}, type=str).a": "b",
        "'007' * 999": "007" * 999,
        "pathlib.Path('a')": "a",
        "np.float32('nan')": None,
    },
}


@pytest.mark.parametrize("kind", RETURNS)
def test_a_cell_says_all_that_was_returned(kind):
    body = f"return {{'objective': 0, 'got': [{', '.join(RETURNS[kind])}][case.x]}}"
    table = rows(study("x: int", f"axes.'m.x' = {list(range(len(RETURNS[kind])))}", body, kind)).sort("m.x")
    for row, cell in zip(table.to_dicts(), RETURNS[kind].values(), strict=True):
        if cell is FAILS:
            assert (row["status"], row["got"]) == ("failed", None)
            assert f"for the {kind} column 'got'" in row["message"]
        else:
            assert (row["status"], repr(row["got"])) == ("optimal", repr(cell))


@pytest.mark.parametrize(
    ("values", "stored"),
    [
        ("np.array([1j, 2])", None),
        ("[2**53 + 1, 0.5]", None),
        ("np.array([1, 2], 'datetime64[D]')", None),
        ("np.ma.array([1, 2], mask=[1, 0])", [np.nan, 2]),
        ("[None, 1e300]", [np.nan, 1e300]),
    ],
)
def test_trajectories_hold_what_was_returned(values, stored):
    body = f"return {{'objective': 0, 'trajectory': {{'time': range(2), 'y': {values}}}}}"
    solution = sweep.solve(study("x: int = 0", body=body))
    if stored:
        np.testing.assert_array_equal(solution.trajectory["value"], stored)
    else:
        assert "the trajectory's 'y' holds values that are not floats" in solution.row["message"]


@pytest.mark.parametrize(
    ("default", "top"),
    [
        ("Field(default_factory=lambda: random.randrange(2))", ""),
        ("random.randrange(10**12)", ""),
        ("SEED", "def draw(): return np.random.default_rng().integers(10**12)\nSEED = draw()"),
        pytest.param("Field(default_factory=lambda: int(time.time()))", "", marks=pytest.mark.slow),
    ],
)
def test_a_drawn_default_is_refused_unless_the_study_gives_the_key(default, top):
    path = study(f"x: int = {default}", top=top)
    with pytest.raises(sweep.InputError, match=r"study\.toml: m\.x: its default differs each time"):
        sweep.run(path, "out", workers=0)
    assert arrived(path, set={"m.x": 7}) == "7"


def test_a_seeded_default_is_fixed():
    assert arrived(study("x: float = random.Random(0).random()")) == repr(random.Random(0).random())


def test_an_error_is_placed_in_the_model_and_says_what_paths_are_relative_to():
    message = arrived(study("x: pathlib.Path", "m.x = 'data.txt'", "return case.x.read_text()"))
    assert "echo.py, line 10)" in message
    assert f"relative to the working folder, {Path.cwd()}" in message
