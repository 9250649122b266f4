"""How far a study has come."""

from dataclasses import dataclass
from datetime import UTC, datetime

import polars as pl

from sweep.models.base import ANSWERS
from sweep.store.admission import is_live
from sweep.store.reader import Results


@dataclass(frozen=True)
class Status:
    """How far a results folder has come, as `sweep.status` returns it.

    Attributes:
        name: The name of the study that ran last.
        cases: How many cases that study has, without those that `refine` added.
        statuses: How many of its stored rows have each status.
        running: A line of text for each live run; empty if there is none.
        seconds_left: The estimated time to finish, or None unless a live run has stored rows.
    """

    name: str
    cases: int
    statuses: dict[str, int]
    running: list[str]
    seconds_left: float | None

    @property
    def missing(self) -> int:
        """How many cases have no row yet."""
        return max(0, self.cases - sum(self.statuses.values()))

    @property
    def unanswered(self) -> int:
        """How many rows have no answer: they are inaccurate, timeout, failed or invalid."""
        return sum(count for status, count in self.statuses.items() if status not in ANSWERS)


def read_status(results: Results) -> Status:
    live = [run for run in results.runs if not run.finished and is_live(results.folder, run.run)]
    counts = results.cases().group_by("status", "run").len().collect()
    statuses = dict(counts.group_by("status").agg(pl.col("len").sum()).sort("status").rows())
    now, rate, lines = datetime.now(UTC), 0.0, []
    for run in live:
        seconds = max((now - datetime.fromisoformat(run.started)).total_seconds(), 1e-3)
        rate += (own := int(counts.filter(pl.col("run") == run.run)["len"].sum()) / seconds)
        shard = f", shard {run.shard[0]}/{run.shard[1]}" if run.shard else ""
        lines.append(f"run {run.run} on {run.host}{shard}: {own:,.1f} cases/s for {seconds:,.0f} s")
    left = max(0, results.latest.cases - sum(statuses.values())) / rate if rate else None
    return Status(results.latest.name, results.latest.cases, statuses, lines, left)
