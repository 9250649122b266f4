"""Rows that are in several parts, and columns that only some parts have."""

import shutil
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from faults import WITH_TRAJECTORIES, assert_whole, files, probe, run

import sweep
from sweep.analysis.rows import Rows
from sweep.store.parts import draft_part, replace_parts
from sweep.store.reader import Results


def edit_model(old, new):
    Path("probe.py").write_text(Path("probe.py").read_text().replace(old, new))


def settings():
    return {key.removeprefix("@") for key in Rows.of(Results(Path("out")), all_studies=True).settings}


def test_equal_rows_of_a_trajectory_all_count_while_parts_repeat():
    study = probe(3, WITH_TRAJECTORIES)
    edit_model('"time": [0, 1], "y": [0, case.x]', '"time": [0, 1, 1], "y": [0, case.x, case.x]')
    run(study)
    whole, (part,) = files(kind="trajectories").sort(pl.all()), Path("out/trajectories").iterdir()
    assert len(whole) == 9 and whole.n_unique() == 6
    Path("out/runs/untidy").touch()
    for repeated in (0, 3, 6):
        draft_part(part.parent, pq.read_table(part)[:repeated]).publish()
        assert sweep.scan("out", trajectories=True).collect().sort(pl.all()).equals(whole)
    run(study)
    assert files(kind="trajectories").sort(pl.all()).equals(whole)


@pytest.mark.parametrize("kind", ["cases", "trajectories"])
@pytest.mark.parametrize("cut", [1, 2, 3])
def test_removals_that_arrive_after_another_run_has_tidied_lose_nothing(kind, cut, monkeypatch):
    """A run has merged two parts and stalls before it removes them. Or it has split one, and is to remove that."""
    monkeypatch.setattr("sweep.store.parts.SMALL_BYTES", 0)
    run(study := probe(4, WITH_TRAJECTORIES), "before")
    for removed in (slice(0, 1), slice(1, 3)):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("before", "out")
        table = pa.concat_tables(map(pq.read_table, old := list(Path("out", kind).iterdir())))
        at = cut * len(table) // 4
        paths = replace_parts(old, [draft_part(Path("out", kind), own) for own in (table, table[:at], table[at:])])
        run(study)
        for path in paths[removed]:
            path.unlink(missing_ok=True)
        assert_whole(4, trajectories=True)


def test_a_column_that_the_model_no_longer_returns_stays_a_result():
    run(study := probe(3))
    edit_model("square", "cube")
    run(study)
    assert settings() == {"probe.x", "model.revision"}
    assert files().columns.index("square") > files().columns.index("status")

    # As earlier releases left it.
    (part,) = Path("out/cases").iterdir()
    table = pq.read_table(part)
    table = table.drop_columns("square").add_column(table.column_names.index("status"), "square", table["square"])
    replace_parts([part], [draft_part(part.parent, table.replace_schema_metadata())])
    assert settings() == {"probe.x", "model.revision"}
    run(study)
    assert files().columns.index("square") > files().columns.index("status")
    assert sorted(files()["square"].drop_nulls()) == [0, 1, 4]


@pytest.mark.parametrize("order", [1, -1])
def test_a_result_of_one_version_never_fills_the_axis_of_another(order):
    for has_axis in [False, True][::order]:
        study = probe(0, {"axes": {"probe.x": [3]}} | ({"variants": {"square": {"a": {}}}} if has_axis else {}))
        if has_axis:
            edit_model("square", "cube")
        run(study)
    assert set(files()["square", "result.square"].rows()) == {("a", None), (None, 9)}
