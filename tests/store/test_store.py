"""Damage, crashes, full disks and company in a results folder."""

import fcntl
import itertools
import json
import os
import resource
import shutil
from contextlib import ExitStack
from pathlib import Path

import polars as pl
import pytest
from crashes import crash_after
from faults import WITH_TRAJECTORIES, assert_whole, files, probe, run, solves, start, stored
from support import cli

import sweep
from sweep.errors import InputError, StoreError
from sweep.store.files import Draft

DAMAGE = {
    "truncated": lambda data: data[: len(data) // 2],
    "flipped": lambda data: data[:40] + bytes([data[40] ^ 1]) + data[41:],
    "renamed column": lambda data: data.replace(b"case_id", b"case_ie").replace(b'"probe"', b'"probf"'),
    "empty": lambda data: b"",
}


def damage(pattern, how="truncated"):
    (path,) = Path("out").glob(pattern)
    path.write_bytes(DAMAGE[how](path.read_bytes()))


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("pattern", ["cases/*", "trajectories/*", "runs/*.json"])
def test_a_damaged_file_is_set_aside_and_its_cases_are_solved_again(pattern, how, capsys):
    run(study := probe(6, WITH_TRAJECTORIES))
    damage(pattern, how)
    with pytest.warns(UserWarning, match="damaged"), pytest.raises(InputError, match="Run "):
        sweep.scan("out", trajectories=True)
    assert run(study).stored == 0
    assert "is damaged" in capsys.readouterr().err and len(os.listdir("out/damaged")) == 1
    assert_whole(6, trajectories=True)


def test_a_lost_record_costs_only_the_cases_of_its_run(capsys):
    run(probe(3))
    run(study := probe(5))
    Path("out/runs/0002.json").unlink()
    assert stored() == {0, 1, 2} and len(sweep.scan("out", all=True).collect()) == 5
    assert run(study).stored == 3
    assert "no record of run 2" in capsys.readouterr().err
    assert_whole(5)


@pytest.mark.parametrize("is_lost", [True, False])
def test_without_the_list_of_superseded_cases_versions_do_not_blend(is_lost):
    run(probe(5))
    run(study := probe(3))
    next(Path("out/runs").glob("*.parquet")).unlink() if is_lost else damage("runs/*.parquet")
    with pytest.raises(InputError, match="Run the study again"):
        sweep.scan("out")
    assert run(study).stored == 3 and stored() == {0, 1, 2}


def test_a_newer_format_is_refused_by_name_and_left_alone():
    run(study := probe(2))
    Path("out/runs/0002.json").write_text(json.dumps({"format": 7}))
    before = sorted(Path("out").rglob("*"))
    for use in (lambda: run(study), lambda: sweep.status("out"), lambda: sweep.plan(study, "out")):
        with pytest.raises(InputError, match=r"format 7.*Upgrade"):
            use()
    assert sorted(Path("out").rglob("*")) == before


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_leaves_the_store_readable():
    run(probe(3, WITH_TRAJECTORIES))
    study = probe(0, {"axes": {"probe.x": {"linear": [0, 1999], "points": 2000}}} | WITH_TRAJECTORIES)
    Path("solves.log").unlink()
    Path("solves.log").symlink_to(os.devnull)
    full = cli(
        "run",
        study,
        "--out=out",
        "--workers=0",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)),
    )
    assert full.returncode == 1 and "cannot write" in full.stderr and "Make room" in full.stderr
    assert set(files()["probe.x"]) == stored() >= {0, 1, 2}
    assert not list(Path("out").rglob(".*"))
    run(study)
    assert_whole(2000, trajectories=True)


def test_a_disk_that_fills_while_a_column_is_added_leaves_one_schema(monkeypatch):
    monkeypatch.setattr("sweep.store.parts.SMALL_BYTES", 0)
    for count in (2, 4):
        run(probe(count))
    create, drafts = Draft.__init__, itertools.count()

    def filling(self, path, contents):
        if path.parent.name == "cases" and next(drafts):
            raise StoreError.at(path, OSError("full"))
        create(self, path, contents)

    monkeypatch.setattr(Draft, "__init__", filling)
    with pytest.raises(StoreError):
        run(probe(4, {"probe.scale": 2}))
    assert_whole(4)
    assert not list(Path("out").rglob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize("small_bytes", [0, 10**6], ids=["large parts", "small parts"])
def test_a_crash_at_any_step_of_tidying_loses_and_repeats_nothing(monkeypatch, small_bytes):
    """The second run adds a column, replaces a failure, and merges parts during the run and after it."""
    for name, value in {
        "parts.SMALL_BYTES": small_bytes,
        "buffer.FLUSH_BYTES": 0,
        "buffer.PARTS_BEFORE_MERGING": 2,
    }.items():
        monkeypatch.setattr(f"sweep.store.{name}", value)
    common = {"probe.faults": {"1": "raise"}} | WITH_TRAJECTORIES
    run(probe(3, common), "before")
    Path("mended").touch()
    study = sweep.load(probe(5, common | {"solver.time_limit": 9}))
    for allowed in itertools.count():
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("before", "out")
        with crash_after(allowed, monkeypatch):
            run(study)
            break
        seen, paths = (sweep.scan("out", trajectories=which).collect() for which in (False, True))
        assert seen["case_id"].is_unique().all() and stored() >= {0, 2}
        assert len(paths) == 2 * (count := len(stored()))
        assert run(study).stored == count
        assert_whole(5, trajectories=True)
        assert not list(Path("out").rglob(".*"))
    assert allowed > 10


@pytest.mark.slow
def test_three_shards_at_once_equal_one_run_and_admit_no_stranger():
    study = probe(90, {"probe.wait_from": 45, "probe.seconds": 0.02} | WITH_TRAJECTORIES)
    with ExitStack() as stack:
        shards = [stack.enter_context(start(study, "--workers=0", f"--shard={k}/3")) for k in (1, 2, 3)]
        shards[0].until(lambda: len({solve.process for solve in solves() if solve.x >= 45}) == 3)
        assert len(sweep.status("out").running) == 3
        for options in ({}, {"shard": "1/3"}, {"shard": "4/4"}):
            with pytest.raises(InputError, match="another run"):
                run(study, **options)
        Path("go").touch()
        counts = []
        while any(shard.poll() is None for shard in shards):
            counts += [sum(sweep.status("out").statuses.values()), sweep.show("out", view="cases").height]
        for shard in shards:
            shard.ends_with(0)
    assert counts == sorted(counts) and counts[-1] <= 90
    assert len(solves()) == 90 and not sweep.status("out").running
    assert_whole(90, trajectories=True)
    run(study, "whole")
    shared, whole = (files(out).drop("solve_seconds", "run").sort("case_id") for out in ("out", "whole"))
    assert shared.equals(whole)


def test_a_reader_that_probes_a_dead_run_is_not_taken_for_it():
    run(probe(2))
    with Path("out/runs/0001.lock").open("w") as probed:
        fcntl.flock(probed, fcntl.LOCK_SH)
        run(probe(3))
    assert_whole(3)


def test_a_frame_survives_the_merging_of_its_parts():
    run(probe(2))
    frame = sweep.scan("out")
    run(probe(4))
    assert len(frame.collect()) == 2 and len(os.listdir("out/cases")) == 1


@pytest.mark.parametrize("name", ["my résultats 結果", "a[1]*?{b}", "run=3/%20#", "~"])
def test_any_folder_name_works(name, monkeypatch):
    monkeypatch.setattr("sweep.store.parts.SMALL_BYTES", 0)  # so that Polars is given the paths
    run(probe(4, WITH_TRAJECTORIES), name)
    assert run(probe(3, WITH_TRAJECTORIES), name).stored == 3
    assert stored(name) == {0, 1, 2} and len(sweep.scan(name, trajectories=True).collect()) == 6


def test_files_of_the_user_are_left_alone():
    run(probe(2))
    own = [Path("out/cases/part-1-mine.parquet"), Path("out/nested/cases/.draft.unfinished")]
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame({"a": [1]}).write_parquet(path)
    run(probe(3))
    assert all(path.exists() for path in own) and stored() == {0, 1, 2}


def test_a_file_in_place_of_the_folder_is_refused():
    Path("out").touch()
    with pytest.raises(InputError, match="Choose another --out"):
        run(probe(2))
