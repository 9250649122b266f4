"""Exactness by any axes."""

from collections.abc import Sequence

import polars as pl

from sweep.errors import InputError, suggest
from sweep.models.base import ANSWERS
from sweep.store.reader import Results

VERDICTS = ("exact", "tight", "inexact", "undecided")


def require_columns(cases: pl.LazyFrame, names: Sequence[str], option: str) -> None:
    known = cases.collect_schema().names()
    for name in names:
        if name not in known:
            raise InputError(f"{option} {name}: there is no such column. {suggest(name, known)}")


def exactness(cases: pl.LazyFrame, by: Sequence[str]) -> pl.LazyFrame:
    """`exact_share` is of the cases that have an optimum."""
    require_columns(cases, by, "--by")
    status, verdict = pl.col("status"), pl.col("verdict")
    measures = {
        "cases": pl.len(),
        **{name: (verdict == name).sum() for name in VERDICTS},
        "infeasible": (status == "infeasible").sum(),
        "unbounded": (status == "unbounded").sum(),
        "no_answer": (~status.is_in(ANSWERS)).sum(),
        "exact_share": (verdict == "exact").mean(),
        "worst_gap": pl.col("gap").max(),
        "mean_seconds": pl.col("solve_seconds").mean(),
    }
    keys = [pl.col(name).alias(f"{name}_value" if name in measures else name) for name in dict.fromkeys(by)]
    if not keys:
        return cases.select(**measures)
    return cases.group_by(keys).agg(**measures).sort(pl.nth(range(len(keys))), nulls_last=True)


def view(
    results: Results, name: str, by: Sequence[str] | None, where: str | None, all_studies: bool
) -> pl.DataFrame:
    axes = results.latest.axes
    return exactness(results.cases(all_studies), by or [a for a in axes if a == "time.step"]).collect()
