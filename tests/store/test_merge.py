"""Folders that are joined: by `sweep merge`, or wrongly by copying one over another."""

import hashlib
import itertools
import json
import random
import shutil
import warnings
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
import pytest
from crashes import crash_after
from faults import WITH_TRAJECTORIES, assert_whole, files, probe, run, solves
from support import PERIODIC, ROOT, STEADY, changed, write
from typer.testing import CliRunner

import sweep
from sweep.cli import app
from sweep.store.admission import run_lock
from sweep.store.files import Folder
from sweep.store.parts import draft_part, replace_parts

K, MU, SCALE = "reactions.growth.K", "reactions.growth.mu_max", "probe.scale"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def copy_over(source, target):
    shutil.copytree(source, target, dirs_exist_ok=True)


def as_released(folder):
    """Take away what the first releases did not write."""
    for path in list(Path(folder, "cases").iterdir()):
        replace_parts([path], [draft_part(path.parent, pq.read_table(path).replace_schema_metadata())])
    for path in Path(folder, "runs").glob("*.json"):
        record = json.loads(path.read_text())
        for name in ("checksum", "earlier_rows", "tidy_parts"):
            del record[name]
        checksum = hashlib.sha256(json.dumps(record).encode()).hexdigest()[:16]
        path.write_text(json.dumps(record | {"checksum": checksum}))


def scaled(xs, scale, changes=None):
    return probe(0, {"axes": {"probe.x": list(xs)}, SCALE: scale} | (changes or {}))


def objectives(out, **options):
    return sorted(sweep.scan(out, **options).collect()["objective"])


def test_shards_from_several_machines_become_one_folder():
    study = probe(12, WITH_TRAJECTORIES)
    for k in "123":
        run(study, k, shard=f"{k}/3")
    before = [contents(k) for k in "123"]
    result = CliRunner().invoke(app, ["merge", "1", "2", "3", "./2", "--out", "out"], catch_exceptions=False)
    assert result.exit_code == 0 and "12 of 12 cases stored" in result.output
    assert_whole(12, trajectories=True)
    assert [contents(k) for k in "123"] == before
    merged = contents("out")
    sweep.merge(["3", "out", "1"], "out")
    assert contents("out") == merged
    assert run(study).stored == 12 == len(solves())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 20))])
def test_merging_in_any_order_equals_running_into_one_folder(seed):
    draw = random.Random(seed)
    for _ in range(5):
        extra = draw.choice([{}, {"variants": {"kind": {"a": {}, "b": {"probe.seconds": 1e-6}}}}])
        study = scaled(draw.sample(range(5), 3), draw.choice([1, 2]), extra | WITH_TRAJECTORIES)
        run(study, draw.choice("abc"))
        run(study, "one")
    folders = [name for name in "abc" if Path(name).exists()]
    draw.shuffle(folders)
    target = draw.choice(["out", folders[0]]) if len(folders) > 1 else "out"
    for some in (folders[-1:], folders):
        sweep.merge(some, target)
    for options in ({}, {"all": True}, {"trajectories": True}):
        merged, one = (
            sweep.scan(out, **options).collect().drop("run", "solve_seconds", strict=False) for out in (target, "one")
        )
        assert merged.select(one.columns).sort(pl.all()).equals(one.sort(pl.all())) and merged.width == one.width
    assert files(target)["case_id"].is_unique().all()
    for row in files(target).to_dicts():
        assert sweep.solve(target, row["case_id"]).row["objective"] == row["objective"]


@pytest.mark.parametrize("target", ["out", "a", "b"])
@pytest.mark.parametrize("order", [1, -1])
def test_answers_and_trajectories_win_over_their_absence(order, target):
    def with_paths():
        Path("mended").unlink(missing_ok=True)
        run(probe(2, {"probe.faults": {"1": "raise"}} | WITH_TRAJECTORIES), "a")

    def with_answers():
        Path("mended").touch()
        run(probe(2, {"probe.faults": {"1": "raise"}}), "b")

    for make in (with_paths, with_answers)[::order]:
        make()
    sweep.merge(["a", "b"], target)
    assert_whole(2, target)
    assert files(target).sort("probe.x")["has_trajectory"].to_list() == [True, False]
    assert len(sweep.scan(target, trajectories=True).collect()) == 2


@pytest.mark.slow
def test_an_answer_in_the_target_keeps_its_outputs():
    study = changed(PERIODIC, {"time.step": 5})
    run(write(study, {"output.replay": True}))
    run(write(study, WITH_TRAJECTORIES), "other")
    sweep.merge("other", "out")
    assert files()["replay_error"].item() > 0


def test_cases_that_refine_adopted_stay_with_the_latest_study():
    faults = {"probe.faults": {"2": "raise"}}
    run(scaled([1, 7], 1, faults), "a")
    copy_over("a", "b")
    sweep.refine(scaled([0, 2], 1, faults), "probe.x", "b", budget=1, workers=0)
    assert sweep.merge(["a", "b"], "out").statuses == {"failed": 1, "optimal": 2}
    assert sorted(sweep.scan("out").collect()["probe.x"]) == [0, 1, 2]


def test_released_folders_merge_with_their_data_and_their_latest_study():
    source = ROOT / "tests/stores/format-1"
    sweep.merge([source], "out")
    for options in ({}, {"all": True}, {"all": True, "trajectories": True}):
        old, new = (sweep.scan(out, **options).collect() for out in (source, "out"))
        assert new.select(old.columns).sort(pl.all()).equals(old.sort(pl.all()))
    row = sweep.scan("out").filter(status="optimal").collect().row(0, named=True)
    assert sweep.solve("out", row["case_id"]).row["objective"] == pytest.approx(row["objective"], rel=1e-6)


def test_what_cannot_be_merged_is_refused_before_anything_is_written():
    run(probe(1), "a")
    run(write(STEADY), "b")
    for folders, target, reason in [
        (["a", "b"], "out", "b: holds results of the model"),
        (["a"], "b", "b: holds results of the model"),
        (["a", "absent"], "out", "absent: there are no results"),
        (["a"], "./a", "nothing to merge"),
        ([], "out", "nothing to merge"),
    ]:
        before = contents(".")
        with pytest.raises(sweep.InputError, match=reason):
            sweep.merge(folders, target)
        assert contents(".") == before
    copy_over("a", "live")
    with run_lock(Folder(Path("live")), 2):
        for folders, target in (("live", "a"), ("a", "live")):
            with pytest.raises(sweep.InputError, match=r"live: .*run is writing here"):
                sweep.merge(folders, target)


@pytest.mark.soak
def test_a_crash_at_any_step_of_a_merge_mixes_nothing_and_the_same_call_completes_it(monkeypatch):
    for folder, xs, scale in (("before", [1, 2], 1), ("a", [1, 2], 10), ("b", [2, 3], 1)):
        run(scaled(xs, scale, WITH_TRAJECTORIES), folder)
    for allowed in itertools.count():
        shutil.rmtree("out", ignore_errors=True)
        copy_over("before", "out")
        with crash_after(allowed, monkeypatch):
            sweep.merge(["a", "b"], "out")
            break
        assert objectives("out") in ([1, 2], [2], [2, 3]) and {1, 2} <= {*objectives("out", all=True)}
        sweep.merge(["a", "b"], "out")
        assert objectives("out") == [2, 3] and len(files("out", "trajectories")) == 10
        assert sorted(files()["probe.x", SCALE, "objective"].rows()) == [
            (1, 1, 1),
            (1, 10, 10),
            (2, 1, 2),
            (2, 10, 20),
            (3, 1, 3),
        ]
    assert allowed > 10


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("points", [[1, 2], [3]], ids=["same axis", "other axis"])
def test_rows_of_a_folder_that_was_copied_over_are_noticed_and_get_no_setting(is_released, points, capsys):
    def study(mu, points):
        return write(STEADY, {MU: mu, "axes": {K: points}} | WITH_TRAJECTORIES)

    run(study(1, points), "out")
    run(study(3, [1, 2]), "other")
    foreign, own, paths = files("out"), files("other"), files("out", "trajectories")
    for folder in ("out", "other") if is_released else ():
        as_released(folder)
    copy_over("other", "out")
    with pytest.warns(UserWarning, match=f"{len(points)} foreign row.*sweep merge"):
        assert sweep.status("out").statuses == {"optimal": 2}
        assert objectives("out", all=True) == sorted(own["objective"])
        assert set(sweep.scan("out", trajectories=True).collect()["case_id"]) == set(own["case_id"])
        with pytest.raises(sweep.InputError, match="no such case"):
            sweep.solve("out", foreign["case_id"][0])
    assert sweep.merge("out", "clean").statuses == {"optimal": 2}
    assert "left out" in capsys.readouterr().err

    run(study(2, [1, 2]))
    assert "moved to out/foreign" in capsys.readouterr().err
    assert sorted(files()[MU]) == [2, 2, 3, 3] and set(files().filter(pl.col(MU) == 3)["case_id"]) == set(
        own["case_id"]
    )
    assert pl.read_parquet("out/foreign/cases-*").equals(foreign)
    assert pl.read_parquet("out/foreign/trajectories-*").equals(paths)


def test_foreign_rows_that_a_released_run_gave_a_wrong_setting_are_found(capsys):
    for folder, mu in (("a", 1), ("out", 3), ("out", 2)):
        run(write(STEADY, {MU: mu, "axes": {K: [1, 2]}}), folder)
    right, (part,) = files(), Path("out/cases").iterdir()
    wrong = files("a").with_columns(pl.lit(3.0).alias(MU)).select(right.columns)
    replace_parts([part], [draft_part(part.parent, pl.concat([right, wrong]).to_arrow().cast(pq.read_schema(part)))])
    as_released("out")
    with pytest.warns(UserWarning, match="2 foreign rows"):
        assert sweep.scan("out", all=True).collect().equals(right)
    assert run("study.toml").stored == 2 and files().sort("case_id").equals(right.sort("case_id"))


def test_for_a_users_model_in_released_folders_readers_warn_and_a_run_mends():
    for folder, scale in (("out", 1), ("other", 10)):
        run(scaled([1, 2], scale), folder)
        as_released(folder)
    foreign = files()["case_id"][0]
    copy_over("other", "out")
    with pytest.warns(UserWarning, match="different cases"), pytest.raises(sweep.InputError, match="are unknown"):
        sweep.solve("out", foreign)
    run(scaled([1], 100))
    assert sorted(files()[SCALE, "objective"].rows()) == [(10, 10), (10, 20), (100, 100)]


@pytest.mark.parametrize("is_released", [False, True])
def test_copied_folders_of_one_study_give_each_case_once_and_no_warning(is_released):
    study = probe(9, WITH_TRAJECTORIES)
    for folder, shard in (("out", "1/2"), ("a", "2/2"), ("b", None)):
        run(study, folder, shard=shard)
        if is_released:
            as_released(folder)
        copy_over(folder, "all")
    with warnings.catch_warnings(action="error"):
        assert objectives("all") == list(range(9)) and len(sweep.scan("all", trajectories=True).collect()) == 18
    assert run(study, "all").stored == 9
    assert_whole(9, "all", trajectories=True)


def test_refined_rows_and_old_revisions_in_released_parts_are_not_foreign(monkeypatch):
    shutil.copytree(ROOT / "tests/stores/format-1", "old")
    study = write(STEADY, {"axes": {K: [-1, 1], "objective.sense": ["max", "min"]}})
    sweep.refine(study, K, "refined", budget=4, workers=0)
    as_released("refined")
    for folder in ("old", "refined"):
        (part,) = Path(folder, "cases").iterdir()
        table = pq.read_table(part)
        replace_parts([part], [draft_part(part.parent, half) for half in (table[:3], table[3:])])
        with warnings.catch_warnings(action="error"):
            assert len(sweep.scan(folder, all=True).collect()) == len(table) == 8


def test_rows_of_an_earlier_version_that_come_in_later_do_not_count_for_the_latest():
    first = sweep.load(scaled(range(1, 9), 1))
    run(first, "out", shard="1/2")
    run(first, "other", shard="2/2")
    run(study := scaled([1], 100))
    copy_over("other", "out")
    with pytest.warns(UserWarning, match="earlier versions are left out"):
        assert objectives("out") == [100]
    run(study)
    with warnings.catch_warnings(action="error"):
        assert objectives("out") == [100] and objectives("out", all=True) == [*range(1, 9), 100]
