"""How time and memory grow with workers, horizon, width and the number of cases."""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from side_by_side import SOLVER_HEADER, solver_row
from workloads import ROUNDS, STUDIES, quickest_runs, samples, start_up_seconds, table

import sweep

CONFIGS = Path(__file__).parents[1] / "configs"


def in_new_process(function, *arguments):
    """Peak memory can only be read once in a process's life."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """From Linux's own count, since getrusage would include the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def mixed_sweep() -> None:
    lines = []
    for label, options in (("the demo", []), ("the demo with one growth rate", ["--set=reactions.growth.mu_max=1"])):
        solvers = ("auto", "batch", "clarabel", "qoco")
        runs = quickest_runs(CONFIGS / "demo.toml", [[f"--solver={name}", *options] for name in solvers])
        seconds = [own for own, _ in runs]
        lines.append([label, *(f"{own:.1f}" for own in seconds), f"{seconds[0] / min(seconds[1:]):.2f}"])
    table(["seconds, with start-up", *solvers, "auto / best"], lines)


def _measured_run(points: int) -> tuple[float, float, float]:
    """Of `points` x 1000 steady states: seconds, and the driver's own processor seconds and peak memory."""
    axes = {"axes.reactions.growth.K.points": 1000, "axes.reactions.growth.mu_max.points": points}
    with tempfile.TemporaryDirectory() as out:
        started = time.process_time()
        summary = sweep.run(STUDIES / "steady.toml", out, workers=2, set=axes)
        return summary.seconds, time.process_time() - started, peak_megabytes()


def two_workers() -> None:
    lines, start_up = [], [start_up_seconds(workers) for workers in (1, 2)]
    for study in (CONFIGS / "demo.toml", STUDIES / "short.toml", STUDIES / "long.toml"):
        runs = quickest_runs(study, [["--workers=1"], ["--workers=2"]])
        one, two = (seconds - idle for (seconds, _), idle in zip(runs, start_up, strict=True))
        alone, together = (rows["solve_seconds"].sum() for _, rows in runs)
        lines.append([study.stem, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}x", f"{together / alone:.2f}x"])
    table(["seconds of work", "one worker", "two", "gain", "each solve takes"], lines)


def million_cases() -> None:
    idle_seconds, idle_driver, _ = min(in_new_process(_measured_run, 1) for _ in range(ROUNDS))
    lines = []
    for points in (100, 1000):
        seconds, driver, memory = min(in_new_process(_measured_run, points) for _ in range(ROUNDS))
        cases = (points - 1) * 1000
        each, feed = (seconds - idle_seconds) / cases, cases / (driver - idle_driver)
        lines.append([f"{points * 1000:,}", f"{seconds:.1f}", f"{each * 1e6:.0f}", f"{feed:,.0f}", f"{memory:.0f}"])
    table(["steady states", "seconds", "µs per case, less start-up", "driver's cases/s", "driver's MB"], lines)
    axes = ["--set=axes.reactions.growth.K.points=5000", "--set=axes.reactions.growth.mu_max.points=2000"]
    started = time.perf_counter()
    command = [sys.executable, "-m", "sweep", "plan", str(STUDIES / "steady.toml"), *axes]
    subprocess.run(command, check=True, capture_output=True)
    print(f"\nsweep plan on ten million: {time.perf_counter() - started:.1f} s")


def _solve_alone(study: Path, changes: dict) -> tuple[dict, float, float]:
    """The row, and the seconds and the memory beyond those of a tiny case."""
    with tempfile.TemporaryDirectory() as out:
        sweep.run(CONFIGS / "gradostat_steady.toml", f"{out}/warm", workers=0)
        before = peak_megabytes()
        seconds = sweep.run(study, f"{out}/case", workers=0, set=changes).seconds
        return sweep.scan(f"{out}/case").collect().row(0, named=True), seconds, peak_megabytes() - before


def long_horizons() -> None:
    lines = []
    for periods in (1_000, 10_000, 100_000):
        changes = {"time.horizon": periods, "time.scheme": "implicit_euler"}
        row, seconds, memory = in_new_process(_solve_alone, CONFIGS / "gradostat_dynamic.toml", changes)
        each = (f"{1e6 * seconds / periods:.0f}", f"{1e3 * memory / periods:.0f}")
        lines.append([f"{periods:,}", row["solver"], row["verdict"], str(row["iterations"]), f"{seconds:.1f}", *each])
    table(["periods", "solver", "verdict", "iterations", "seconds", "µs per period", "kB per period"], lines)


def single_cases() -> None:
    ring = samples(STUDIES / "wide.toml", 8, {"network.tanks": 64})
    alone = samples(STUDIES / "wide.toml", 1, {"network.tanks": 64})
    table(SOLVER_HEADER, [solver_row("ring of 64, eight cases", ring), solver_row("ring of 64, alone", alone)])
    lone = {"network.tanks": 64, "reactions.growth.K": 1, "reactions.growth.mu_max": 1}
    lines = []
    for label, study, changes in (
        ("ring of 64", STUDIES / "wide.toml", lone),
        ("wastewater", CONFIGS / "wastewater.toml", {}),
    ):
        for solver in ("auto", "batch", "clarabel", "qoco"):
            row, seconds, _ = in_new_process(_solve_alone, study, changes | {"solver.name": solver})
            lines.append([label, solver, row["solver"], f"{seconds:.2f}"])
    table(["a lone case, whole run", "--solver", "answered by", "seconds"], lines)
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "sweep", "--help"], check=True, capture_output=True)
    print(f"\nsweep --help: {time.perf_counter() - started:.2f} s")
