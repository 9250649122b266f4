"""Stored rows, with what each column stands for.

Polars reads names like `*` and `^a.*$` as patterns, and a user's name may equal one that a view computes. So
columns that users name carry a mark while a query runs: `key` puts it on, and `publish` takes it off.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import polars as pl

from sweep.analysis.where import condition
from sweep.errors import InputError, suggest
from sweep.store.reader import Results
from sweep.store.runs import Run
from sweep.study.axes import split_keys
from sweep.study.document import leaves, varied_keys

MARK = "@"
STEP, SCHEME, TANKS = (MARK + name for name in ("time.step", "time.scheme", "network.tanks"))
COMMON = ("case_id", "status", "message", "objective", "solver", "iterations", "solve_seconds", "run")
VERDICTS = ("exact", "tight", "inexact", "undecided")


def name_of(key: str) -> str:
    return key.removeprefix(MARK)


def distinct(*groups: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(key for group in groups for key in group))


@dataclass(frozen=True)
class Rows:
    unfiltered: pl.LazyFrame
    keys: dict[str, str]  # by the stored name
    settings: list[str]  # the keys that tell cases apart
    versions: list[str]  # those of them in which versions of the study differ
    run: Run
    kept: pl.Expr

    @staticmethod
    def of(results: Results, all_studies: bool = False, where: str | None = None) -> "Rows":
        stored, latest = results.cases(all_studies), results.latest
        names = stored.collect_schema().names()
        axes = {name for run in results.runs for name in run.axes}
        varied = [name for name in names if name in axes or 0 < names.index(name) < names.index("status")]
        is_built_in = latest.model == "relaxation"
        keys = {name: name if name not in varied and (is_built_in or name in COMMON) else MARK + name for name in names}
        frame = stored.rename(keys)
        settings, versions = [keys[name] for name in latest.axes if name in keys], []
        if all_studies:
            settings = distinct(settings, [keys[name] for name in varied])
            edited = [key for key in settings if not all(name_of(key) in run.axes for run in results.runs)]
            versions = [key for key, count in _levels(frame, edited).items() if count > 1]
        kept = pl.lit(True) if where is None else condition(where, frame, keys)
        return Rows(frame, keys, settings, versions, latest, kept)

    def in_memory(self) -> "Rows":
        """For many queries that must agree, also while a run adds rows."""
        return replace(self, unfiltered=self.unfiltered.collect().lazy())

    @property
    def frame(self) -> pl.LazyFrame:
        return self.unfiltered.filter(self.kept)

    @cached_property
    def schema(self) -> pl.Schema:
        return self.unfiltered.collect_schema()

    @cached_property
    def levels(self) -> dict[str, int]:
        """How many values each setting takes."""
        return _levels(self.frame, self.settings)

    @property
    def has_verdicts(self) -> bool:
        return "verdict" in self.schema

    def key(self, name: str) -> str:
        if name not in self.keys:
            raise InputError(f"--by {name}: there is no such column. {suggest(name, self.keys)}")
        return self.keys[name]

    def result(self, name: str) -> str | None:
        """The key of a result that not every model has."""
        return None if (key := self.keys.get(name)) in self.settings else key

    def is_numeric(self, key: str) -> bool:
        return self.schema[key].is_numeric()

    def moving_with(self, key: str) -> list[str]:
        """The keys of the axis that sets this one, itself included."""
        for joined in varied_keys(self.run.study.get("axes", {}), "axes"):
            if name_of(key) in (names := split_keys(joined)):
                return [self.keys[name] for name in names]
        return [key]

    @property
    def scheme_keys(self) -> list[str]:
        """The settings that choose the scheme."""
        if SCHEME in self.settings:
            return [SCHEME]
        return [
            self.keys[axis]
            for axis, labels in self.run.study.get("variants", {}).items()
            if any(key == "time.scheme" for entry in labels.values() for key, _ in leaves(entry))
        ]

    def fixed(self, name: str) -> Any:
        """What the latest study file says of a key."""
        return dict(leaves(self.run.study)).get(name)


def _levels(frame: pl.LazyFrame, keys: list[str]) -> dict[str, int]:
    return frame.select(pl.col(keys).n_unique()).collect().row(0, named=True) if keys else {}


def grouped(frame: pl.LazyFrame, by: Sequence[str], **measures: pl.Expr) -> pl.LazyFrame:
    """Sorted by the groups. A result that is both a group and a measure keeps its values under a marked name."""
    if not by:
        return frame.select(**measures)
    names = [MARK + key if key in measures else key for key in by]
    groups = [pl.col(key).alias(name) for key, name in zip(by, names, strict=True)]
    return frame.group_by(groups).agg(**measures).sort(names, nulls_last=True)


def publish(frame: pl.DataFrame) -> pl.DataFrame:
    """Users' names come back. One that a view also uses gets `_value` added."""
    taken, names = {key for key in frame.columns if not key.startswith(MARK)}, {}
    for key in frame.columns:
        if key.startswith(MARK):
            name = name_of(key)
            while name in taken:
                name += "_value"
            taken.add(name)
            names[key] = name
    return frame.rename(names)
