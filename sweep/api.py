"""The Python interface. The command line is a thin layer over it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.engine.cluster import allowed_cores
from sweep.engine.plan import Plan, make_plan
from sweep.engine.progress import Progress
from sweep.engine.runner import Summary, Where, run_study
from sweep.engine.selection import parse_shard
from sweep.errors import InputError
from sweep.models import find_model
from sweep.study.block import Block
from sweep.study.study import Study

if TYPE_CHECKING:
    import cvxpy
    import polars as pl

    from sweep.analysis.case import Solution
    from sweep.analysis.status import Status

Location = str | os.PathLike[str]
Overrides = Mapping[str, Any] | None


def _path(place: Location) -> Path:
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"a {type(place).__name__} cannot name a study file or a results folder. Give its path.")
    return Path(place)


def load(study: Location | Study, *, set: Overrides = None, solver: str | None = None) -> Study:
    """Read a study file. `set` maps dotted keys to values that win over the file's, as `--set` does."""
    if set and not (isinstance(set, Mapping) and all(isinstance(key, str) for key in set)):
        raise InputError(f"set={set!r}: give a dict of dotted keys, like {{'time.step': 0.5}}.")
    if not isinstance(study, Study):
        study = Study.read(_path(study), find_model)
    return study.with_overrides({**(set or {}), **({"solver.name": solver} if solver else {})})


def out_folder(study: Study, out: Location | None) -> Path:
    return Path("results", study.name) if out is None else _path(out)


def plan(
    study: Location | Study,
    out: Location | None = None,
    *,
    workers: int | None = None,
    solver: str | None = None,
    set: Overrides = None,
    progress: bool = False,
) -> Plan:
    """Validate a study, count its cases, and estimate what running it would take. Stores nothing."""
    study, where = load(study, set=set, solver=solver), Where(workers)
    cores = allowed_cores() if where.workers is None else where.workers
    return make_plan(study, out_folder(study, out), cores, Progress(progress))


def run(
    study: Location | Study,
    out: Location | None = None,
    *,
    workers: int | None = None,
    address: str | None = None,
    solver: str | None = None,
    set: Overrides = None,
    shard: str | None = None,
    mosek_seats: int | None = None,
    progress: bool = False,
) -> Summary:
    """Solve the cases that `out` (by default results/NAME) lacks. A Ray that is already running is used."""
    study, where = load(study, set=set, solver=solver), Where(workers, address, mosek_seats)
    return run_study(study, out_folder(study, out), where, parse_shard(shard), Progress(progress))


def refine(
    study: Location | Study,
    axis: str,
    out: Location | None = None,
    *,
    tolerance: float = 1e-3,
    budget: int = 10_000,
    workers: int | None = None,
    address: str | None = None,
    solver: str | None = None,
    set: Overrides = None,
    mosek_seats: int | None = None,
    progress: bool = False,
) -> Summary:
    """Run the study, then bisect `axis` wherever neighbours differ in status or verdict."""
    from sweep.engine.refine import Search, refine_study

    study, where = load(study, set=set, solver=solver), Where(workers, address, mosek_seats)
    return refine_study(study, out_folder(study, out), where, Search(axis, tolerance, budget), Progress(progress))


def find_case(source: Location | Study, case: str | None, solver: str | None, set: Overrides) -> tuple[Study, Block]:
    from sweep.engine import single
    from sweep.store.reader import query

    if isinstance(source, Study) or not _path(source).is_dir():
        study = load(source, set=set, solver=solver)
        return study, single.find_in_study(study, case)
    study, block = query(_path(source), lambda results: single.find_in_results(results, case))
    if not (set or solver):
        return study, block
    changed = load(study, set=set, solver=solver)
    return changed, single.find_changed(changed, block)


def solve(
    study: Location | Study,
    case: str | None = None,
    *,
    solver: str | None = None,
    set: Overrides = None,
    progress: bool = False,
) -> "Solution":
    """Solve one case in this process: the one whose id begins with `case`, or else the first valid one.

    `study` may also be a results folder.
    """
    from sweep.analysis.case import Solution
    from sweep.engine.single import solve_case

    (study, block), voice = find_case(study, case, solver, set), Progress(progress)
    for warning in study.warnings:
        voice.warn(warning)
    return Solution(*solve_case(study, block, voice.say))


def to_cvxpy(study: Location | Study, case: str | None = None, *, set: Overrides = None) -> "cvxpy.Problem":
    """One case, chosen as in `solve`, as a CVXPY problem with named variables."""
    from sweep.engine.single import batch_of

    study, block = find_case(study, case, None, set)
    return study.model.to_cvxpy(batch_of(study, block))


def scan(out: Location, *, all: bool = False, trajectories: bool = False) -> "pl.LazyFrame":
    """The rows of the study last run into a folder; with `all`, also those of its earlier versions."""
    from sweep.analysis.trajectories import scan_trajectories
    from sweep.store.reader import query

    return query(_path(out), lambda results: scan_trajectories(results, all) if trajectories else results.cases(all))


def status(out: Location) -> "Status":
    """How many cases are stored, with which statuses, and which runs are live."""
    from sweep.analysis.status import read_status
    from sweep.store.reader import query

    return query(_path(out), read_status)


def show(
    out: Location,
    by: str | Sequence[str] | None = None,
    *,
    view: str = "exactness",
    where: str | None = None,
    all: bool = False,
) -> "pl.DataFrame":
    """A table of the results, grouped by any columns. `where` is an SQL condition on the rows."""
    from sweep.analysis import views
    from sweep.store.reader import query

    return query(_path(out), lambda results: views.view(results, view, [by] if isinstance(by, str) else by, where, all))


def report(out: Location, *, all: bool = False) -> Path:
    """Write the report and its figures into the results folder, and return the page's path."""
    from sweep.analysis.report import write_report
    from sweep.store.reader import query

    return query(_path(out), lambda results: write_report(results, all))
