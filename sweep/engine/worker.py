"""What runs in a worker, or in the driver when there are none."""

import hashlib
import os
import time
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
from threadpoolctl import threadpool_limits

from sweep.engine.rows import result_table
from sweep.models import load_model
from sweep.models.base import Batch, BatchModel, Circumstances, Reference


@dataclass(frozen=True)
class Solved:
    results: pa.Table
    trajectories: pa.Table | None
    seconds: float


@dataclass(frozen=True)
class Lost:
    """A task that ended without rows."""

    status: str  # of a case that does this on its own
    message: str
    may_be_chance: bool = False  # a dead worker can be the machine's fault
    overran: float = 0.0  # the seconds after which it was stopped for holding too many cases


def solve_batch(model: BatchModel, batch: Batch, circumstances: Circumstances) -> Solved | Lost:
    started = time.perf_counter()
    try:
        outcome = model.solve(batch, circumstances)
        results = result_table(model, len(batch), outcome.columns)
    except Exception as error:  # whatever one case does, the sweep goes on
        return Lost("failed", f"{type(error).__name__}: {error}".rstrip(": "))
    return Solved(results, outcome.trajectories, time.perf_counter() - started)


def start(reference: tuple) -> BatchModel:
    model = load_model(Reference(*reference))
    model.warm_up(lambda _: None)
    model.load()
    threadpool_limits(1)
    return model


def solve_in_worker(model: BatchModel, batch: Batch, circumstances: Circumstances) -> Solved | Lost:
    # Clarabel's threads come from a pool that takes its size from here when it is first needed.
    os.environ["RAYON_NUM_THREADS"] = str(circumstances.threads)
    return solve_batch(model, batch, circumstances)


@cache
def code_version() -> str:
    """Two checkouts of one version can differ, so the source is part of it."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('gradostat-sweep')} ({digest.hexdigest()[:8]})"
