"""How time and memory grow with workers, horizon and width."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from processes import in_new_process, peak_megabytes
from side_by_side import SOLVER_HEADER, solver_row
from workloads import CONFIGS, STUDIES, quickest_runs, samples, start_up_seconds, table

import sweep


def mixed_sweep() -> None:
    lines = []
    for label, options in (("the demo", []), ("the demo with one growth rate", ["--set=reactions.growth.mu_max=1"])):
        solvers = ("auto", "batch", "clarabel", "qoco")
        runs = quickest_runs(CONFIGS / "demo.toml", [[f"--solver={name}", *options] for name in solvers])
        seconds = [own for own, _ in runs]
        lines.append([label, *(f"{own:.1f}" for own in seconds), f"{seconds[0] / min(seconds[1:]):.2f}"])
    table(["seconds, with start-up", *solvers, "auto / best"], lines)


def two_workers() -> None:
    lines, start_up = [], [start_up_seconds(workers) for workers in (1, 2)]
    for study in (CONFIGS / "demo.toml", STUDIES / "short.toml", STUDIES / "long.toml"):
        runs = quickest_runs(study, [["--workers=1"], ["--workers=2"]])
        one, two = (seconds - idle for (seconds, _), idle in zip(runs, start_up, strict=True))
        alone, together = (rows["solve_seconds"].sum() for _, rows in runs)
        lines.append([study.stem, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}x", f"{together / alone:.2f}x"])
    table(["seconds of work", "one worker", "two", "gain", "each solve takes"], lines)


def _solve_alone(study: Path, changes: dict) -> tuple[dict, float, float, float]:
    """The row, the seconds, and the peak memory in MB: with a tiny case, and then with this one."""
    with tempfile.TemporaryDirectory() as out:
        sweep.run(CONFIGS / "gradostat_steady.toml", f"{out}/warm", workers=0)
        before = peak_megabytes()
        seconds, peak = sweep.run(study, f"{out}/case", workers=0, set=changes).seconds, peak_megabytes()
        return sweep.scan(f"{out}/case").collect().row(0, named=True), seconds, before, peak


def _lone_long_case(periods: int) -> dict:
    return {"time.horizon": periods, "reactions.growth.mu_max": 1, "reactions.growth.K": 1}


def long_horizons() -> None:
    lone = samples(STUDIES / "long.toml", 1, _lone_long_case(20_000))
    table(SOLVER_HEADER, [solver_row("20,000 periods, alone", lone)])
    lines = []
    for periods in (20_000, 100_000, 1_000_000):
        row, seconds, before, peak = in_new_process(_solve_alone, STUDIES / "long.toml", _lone_long_case(periods))
        figures = (f"{seconds:.1f}", f"{peak / 1e3:.2f}", f"{1e3 * (peak - before) / row['variables']:.2f}")
        lines.append([f"{periods:,}", row["solver"], row["verdict"], str(row["iterations"]), *figures])
    table(["periods, whole run", "solver", "verdict", "iterations", "seconds", "peak GB", "kB per variable"], lines)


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
            row, seconds, *_ = in_new_process(_solve_alone, study, changes | {"solver.name": solver})
            lines.append([label, solver, row["solver"], f"{seconds:.2f}"])
    table(["a lone case, whole run", "--solver", "answered by", "seconds"], lines)
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "sweep", "--help"], check=True, capture_output=True)
    print(f"\nsweep --help: {time.perf_counter() - started:.2f} s")
