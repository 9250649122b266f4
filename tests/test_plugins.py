"""Models of the user's own: naming them, their keys, their ids, and their faults."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import CONFIGS, cli, rows, solve, write

import sweep

SOURCE = """
import os
from typing import Literal

from pydantic import BaseModel, Field

import sweep
from toy_factor import FACTOR


class Offset(BaseModel):
    size: float = 0.0


class Toy(sweep.Model):
    table = "toy"
    columns = {"process": int}

    class Schema(BaseModel):
        x: float = Field(1.0, ge=0)
        power: int = 1
        terms: list[float] = []
        offset: Offset = Offset()
        fault: Literal["none", "raise", "exit", "kill", "column", "nan"] = "none"

    def solve(self, case):
        fault = case.fault if case.x == 2 else "none"
        if fault == "raise":
            raise RuntimeError("no luck")
        if fault == "exit":
            raise SystemExit(3)
        if fault == "kill":
            os._exit(9)
        value = FACTOR * case.x**case.power + sum(case.terms) + case.offset.size
        column = "proces" if fault == "column" else "process"
        return {"objective": "nan" if fault == "nan" else value, column: os.getpid()}
"""
TOY = {"model": "toy.py:Toy", "axes": {"toy.x": [1, 2, 3]}}


@pytest.fixture(autouse=True)
def _toy(_in_own_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("toy.py").write_text(SOURCE)
    Path("toy_factor.py").write_text("FACTOR = 10\n")


def objectives(table):
    return table["objective"].sort().to_list()


def test_a_file_is_relative_to_the_study():
    assert objectives(rows(write(TOY, {"model": "../toy.py:Toy"}, "studies/toy.toml"))) == [10, 20, 30]


def test_a_module_of_a_package():
    Path("toys").mkdir()
    Path("toys/__init__.py").touch()
    Path("toys/factor.py").write_text("FACTOR = 100\n")
    Path("toys/first.py").write_text(SOURCE.replace("toy_factor", ".factor"))
    assert objectives(rows(TOY, {"model": "toys.first:Toy"})) == [100, 200, 300]


def test_an_entry_point(monkeypatch):
    record = Path("site/toys-1.0.dist-info")
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: toys\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[sweep.models]\nplaything = registered_toy:Toy\n")
    Path("toy.py").rename("site/registered_toy.py")
    Path("toy_factor.py").rename("site/toy_factor.py")
    monkeypatch.syspath_prepend(Path("site").absolute())
    assert objectives(rows(TOY, {"model": "plaything"})) == [10, 20, 30]
    with pytest.raises(sweep.InputError, match="Did you mean 'plaything'"):
        rows(TOY, {"model": "playthin"})


def test_expressions_and_axes():
    keys = {"x": "a + 1", "terms": [0.25, "a / 4"], "offset": {"size": "1000 * a"}}
    table = rows(TOY | {"toy": keys, "parameters": {"a": 0}, "axes": {"parameters.a": [1, 2], "toy.power": [1, 2]}})
    assert objectives(table) == [1020.5, 1040.5, 2030.75, 2090.75]
    assert table["toy.power"].dtype.is_integer()


def test_a_value_beyond_its_limit_is_invalid_alone():
    table = rows(TOY | {"axes": {"toy.x": [-1, 1]}}).sort("toy.x")
    assert table["status"].to_list() == ["invalid", "optimal"]
    assert "toy.x" in table["message"][0]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"toy.powr": 2}, "toy.powr: unknown key. Did you mean 'power'"),
        ({"toy.offset.sise": 2}, "Did you mean 'size'"),
        ({"axes": {"toy.powr": [1, 2]}}, "Did you mean 'power'"),
        ({"toy.fault": "rase"}, "Did you mean 'raise'"),
        ({"model": "toi.py:Toy"}, "there is no file"),
        ({"model": "toy.py:Toi"}, "has no class Toi"),
        ({"model": "no_toys.first:Toy"}, "there is no Python package"),
        ({"solver.name": "clarabel"}, "chooses its own solver"),
    ],
)
def test_mistakes_are_named(changes, complaint):
    with pytest.raises(sweep.InputError, match=complaint):
        rows(TOY, changes)


def test_a_source_that_does_not_import_is_bad_input():
    Path("toy_factor.py").write_text("\nFACTOR = 1 / 0\n")
    result = cli("plan", write(TOY))
    assert result.returncode == 2
    assert "toy_factor.py, line 2: ZeroDivisionError" in " ".join(result.stderr.split())


@pytest.mark.parametrize(("file", "old", "new"), [("toy.py", "FACTOR *", "2*FACTOR*"), ("toy_factor.py", "10", "20")])
def test_an_edit_changes_ids_and_old_rows_can_still_be_solved(file, old, new):
    def run():
        sweep.run(write(TOY), "out", workers=0)
        return sweep.scan("out").collect().sort("toy.x")

    before = run()
    assert run()["case_id"].to_list() == before["case_id"].to_list()
    Path(file).write_text(Path(file).read_text().replace(old, new))
    after = run()
    assert objectives(after) == [20, 40, 60]
    assert not set(before["case_id"]) & set(after["case_id"])

    for gone in ("toy.py", "toy_factor.py", "study.toml"):
        Path(gone).unlink()
    assert [sweep.solve("out", table["case_id"][2]).row["objective"] for table in (before, after)] == [30, 60]
    assert cli("solve", "out", "--case", before["case_id"][2]).returncode == 0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "RuntimeError: no luck"),
        ("exit", "SystemExit"),
        ("column", "Did you mean 'process'"),
        ("nan", "no finite"),
    ],
)
def test_a_fault_in_this_process_fails_its_own_case(fault, message):
    table = rows(TOY, {"toy.fault": fault}).sort("toy.x")
    assert table["status"].to_list() == ["optimal", "failed", "optimal"]
    assert message in table["message"][1]


def test_on_ray_an_error_or_a_dead_process_fails_its_own_case():
    study = write(TOY | {"axes": {"toy.x": [1, 2, 3, 4], "toy.fault": ["raise", "kill"]}})
    assert cli("run", study, "--out", "out", "--workers", 2).returncode == 1
    table = sweep.scan("out").collect().sort("toy.fault", "toy.x")
    assert table["objective"].to_list() == [10, None, 30, 40] * 2
    assert table["status"].to_list() == ["optimal", "failed", "optimal", "optimal"] * 2
    assert "no luck" in table["message"][5]
    assert os.getpid() not in table["process"].to_list()


def test_the_example():
    table = rows(CONFIGS / "own_model.toml")
    assert table.filter(status="infeasible")["blend.capacity"].to_list() == [2] * 7
    assert table.filter(status="optimal").height == 14
    keys = {"demand": 10, "capacity": 4, "smoothing": 0}
    row = solve({"model": f"{CONFIGS}/own_model.py:Blend", "blend": keys}).row
    assert (row["objective"], row["largest_share"]) == pytest.approx((20, 0.4))


def test_only_solving_loads_casadi():
    sweep.run(CONFIGS / "heat_recovery.toml", "out", workers=0)
    script = f"""
import sys, sweep
for name in ("chemostat", "penicillin", "heat_recovery"):
    study = sweep.load({str(CONFIGS)!r} + f"/{{name}}.toml")
    assert len(study) and all(list(study.model.prepare(block)) for block in study.blocks())
sweep.plan(study, "out")
print(study.model.summary(sweep.scan("out"))[0][:6], "casadi" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "Bounds False\n", result.stderr
