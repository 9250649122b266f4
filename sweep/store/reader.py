"""A results folder as Polars frames, also while a run is writing to it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import polars as pl
import pyarrow.parquet as pq

from sweep.errors import InputError
from sweep.models.base import ANSWERS
from sweep.store.files import PARQUET_ERRORS, Folder, format_of, parts
from sweep.store.runs import Run, read_runs
from sweep.store.writer import SUPERSEDED
from sweep.study.study import Study

Result = TypeVar("Result")

ATTEMPTS = 5


class Results:
    def __init__(self, path: Path) -> None:
        self.folder = Folder(path)
        self.runs = read_runs(self.folder)
        if not self.runs:
            raise InputError(f"{path}: there are no results here. Give the folder that `sweep run` wrote.")

    @property
    def latest(self) -> Run:
        return self.runs[-1]

    def study(self, run: int | None = None) -> Study:
        record = next((r for r in reversed(self.runs) if run in (None, r.run)), None)
        if record is None:
            raise InputError(
                f"{self.folder.runs}: the record of run {run} is missing. Solve from the study file."
            )
        return record.rebuild_study(self.folder)

    def _scan_parts(self, directory: Path) -> pl.LazyFrame | None:
        by_schema: dict[str, list[Path]] = {}
        for path in parts(directory):
            try:
                schema = pq.read_schema(path)
            except FileNotFoundError:
                raise
            except PARQUET_ERRORS:
                warnings.warn(
                    f"{path} is damaged and left out. Run the study again to restore its cases.", stacklevel=1
                )
                continue
            self.folder.require_format(format_of(schema))
            by_schema.setdefault(schema.to_string(), []).append(path.absolute())
        frames = [pl.scan_parquet(paths, glob=False) for paths in by_schema.values()]
        return pl.concat(frames, how="diagonal_relaxed") if frames else None

    @property
    def _may_repeat(self) -> bool:
        """Whether some run had not ended when the last one to end tidied the folder."""
        tidied = max((run.finished for run in self.runs if run.finished), default="")
        return any(
            not run.finished and (run is self.latest or run.shard or run.started > tidied)
            for run in self.runs
        )

    def cases(self, all_studies: bool = False) -> pl.LazyFrame:
        frame = self._scan_parts(self.folder.cases)
        if frame is None:
            raise InputError(f"{self.folder.cases}: it holds no results. Run the study again to fill it.")
        if self._may_repeat:
            frame = frame.sort(pl.col("status").is_in(ANSWERS), "run").unique("case_id", keep="last")
        superseded = self.folder.of_run(self.latest.run, SUPERSEDED)
        if superseded.exists() and not all_studies:
            frame = frame.join(pl.scan_parquet(superseded.absolute(), glob=False), on="case_id", how="anti")
        return frame

    def trajectories(self) -> pl.LazyFrame | None:
        return self._scan_parts(self.folder.trajectories)


def query(path: Path, ask: Callable[[Results], Result]) -> Result:
    """A live run merges parts, so a file can vanish between being listed and being read: then ask again."""
    for _ in range(ATTEMPTS):
        before = parts(Folder(path).cases)
        try:
            return ask(Results(path))
        except (OSError, pl.exceptions.ComputeError) as error:
            failure = error
            if parts(Folder(path).cases) == before:
                break
    reason = str(failure).splitlines()[0]
    raise InputError(f"{path}: a file cannot be read ({reason}). Run the study again to mend the folder.")
