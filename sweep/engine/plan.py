"""What a run would do: its cases, those that are stored or invalid, and its time and memory from a sample."""

import time
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sweep.engine.progress import Progress
from sweep.engine.selection import Selection
from sweep.engine.survey import check_study, prepare
from sweep.engine.worker import solve_batch
from sweep.models.base import Accepted, Batch, Circumstances
from sweep.store.files import Folder
from sweep.store.runs import read_runs
from sweep.store.stock import Stock
from sweep.study.study import Study

INVALID_LISTED = 1000
SAMPLE_SECONDS = 3.0
SAMPLED_GROUPS = 12
KEPT_CASES = 2048  # of each structure, to draw the sample from
KEPT_BYTES = 200_000_000
RAY_START_SECONDS = 7.0
DRIVER_SECONDS_PER_CASE = 8e-6
PROCESS_BYTES = 300e6


@dataclass(frozen=True)
class Plan:
    cases: int
    stored: int
    invalid: int
    invalid_cases: list[dict[str, Any]]  # the first of them: axis values and `message`
    workers: int
    seconds: float | None  # None if nothing was timed
    memory_bytes: float


@dataclass
class _Group:
    """The missing cases of one structure."""

    sample: Batch
    pieces: list[Batch]
    count: int = 0


def make_plan(study: Study, out: Path, workers: int, progress: Progress) -> Plan:
    for warning in study.warnings:
        progress.warn(warning)
    check_study(study)
    folder = Folder(out)
    selection = Selection(Stock.read(folder, study, read_runs(folder), progress.warn, mend=False))
    groups: dict[Hashable, _Group] = {}
    listed: list[dict[str, Any]] = []
    invalid, kept_bytes = 0, 0
    for block in selection.missing(study.blocks()):
        for part in prepare(study, block):
            if not isinstance(part, Accepted):
                invalid += len(part.cases)
                for case, error in zip(part.cases[: max(0, INVALID_LISTED - len(listed))], part.errors, strict=False):
                    listed.append(block.cells(case) | {"message": study.describe(error)})
                continue
            batch = part.batch
            group = groups.setdefault(batch.key, _Group(batch.take(np.arange(1)), []))
            group.count += len(batch)
            if kept_bytes < KEPT_BYTES and len(group.pieces) < KEPT_CASES:
                group.pieces.append(_spread(batch, min(KEPT_CASES, batch.ideal_count)))
                kept_bytes += group.pieces[-1].nbytes
    cases, missing, cores = len(study), sum(group.count for group in groups.values()), max(workers, 1)
    seconds = _work_seconds(study, sorted(groups.values(), key=lambda group: group.sample.cost), progress)
    if seconds:
        seconds = seconds / min(cores, missing) + missing * DRIVER_SECONDS_PER_CASE + RAY_START_SECONDS * bool(workers)
    largest = max((g.sample.memory(min(g.count, g.sample.ideal_count)) for g in groups.values()), default=0)
    memory = min(cores, missing) * largest + PROCESS_BYTES * (1 + workers + bool(workers))
    return Plan(cases, cases - missing - invalid, invalid, listed, workers, seconds, memory)


def _spread(batch: Batch, count: int) -> Batch:
    return batch.take(np.unique(np.linspace(0, len(batch) - 1, count).round().astype(int)))


def _work_seconds(study: Study, groups: list[_Group], progress: Progress) -> float | None:
    """Time some structures, cheapest first, and scale to the others by their cost."""
    if not groups:
        return 0.0
    model = study.model
    costs, counts = (np.array([group.sample.cost for group in groups]), np.array([group.count for group in groups]))
    work = np.cumsum(costs * counts)
    chosen = np.unique([0, *np.searchsorted(work, (np.arange(SAMPLED_GROUPS) + 0.5) / SAMPLED_GROUPS * work[-1])])
    timed: list[tuple[float, float]] = []
    deadline = None
    for group in (groups[k] for k in chosen):
        if not group.sample.can_be_timed:
            continue
        if deadline is None:
            model.warm_up(progress.say)
            model.load()
            deadline = time.monotonic() + SAMPLE_SECONDS
        pool = group.pieces[0].join(group.pieces[1:]) if group.pieces else group.sample
        batch = _spread(
            pool, min(pool.ideal_count, max(pool.granule, pool.ideal_count // len(chosen) * (pool.granule > 1)))
        )
        if timed and time.monotonic() + timed[-1][1] * batch.cost * len(batch) > deadline:
            break
        with threadpool_limits(1):
            # A structure's first task also analyses it, which later ones need not.
            for _ in range(2 if group.count > 4 * len(batch) else 1):
                started = time.monotonic()
                solve_batch(study.model, batch, Circumstances(group.count))
                seconds = time.monotonic() - started
                if time.monotonic() + seconds > deadline:
                    break
        timed.append((batch.cost, seconds / len(batch) / batch.cost))
    if not timed or not all(group.sample.can_be_timed or group.sample.cost <= 1e4 * timed[-1][0] for group in groups):
        return None
    known_costs, seconds_per_cost = np.log(timed).T
    return float(np.sum(counts * costs * np.exp(np.interp(np.log(costs), known_costs, seconds_per_cost))))
