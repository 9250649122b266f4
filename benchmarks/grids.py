"""Exactness studies, which have many structures and much slack: a whole run on one core against a script."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from script import kinetic_parameters, read_network, solve_cases
from workloads import CONFIGS, table

import sweep

# The script solves one block in so many. Each is a prime that divides no axis, so the sample is even.
STRIDES = {"demo": 5, "exactness": 23}
EFFORTS = ("verdict", "plant")
AGREEMENT = 1e-5  # the script's objectives are unchecked, and Clarabel's errors reach 1e-6


def script_seconds(study: Path, stride: int) -> tuple[dict[str, float], float, float]:
    """The objectives by id, and the processor seconds for a case: built afresh, and with DPP for each block."""
    loaded, objectives, seconds = sweep.load(study), {}, np.zeros(2)
    for block in list(loaded.blocks())[::stride]:
        for part in loaded.model.prepare(block):
            ids, plant = block.take(part.cases).ids, part.batch.plant
            net, cases = read_network(plant), kinetic_parameters(plant)
            for use_dpp in (0, 1):
                found, *own = solve_cases(net, cases, bool(use_dpp))
                seconds[use_dpp] += sum(own)
            objectives |= dict(zip(ids, found, strict=True))
    return objectives, *(seconds / len(objectives))


def sweep_seconds(study: Path, effort: str) -> tuple[dict[str, float | None], float]:
    """The same for the whole study, from reading the file to the last row on disk."""
    with tempfile.TemporaryDirectory() as out:
        started = time.process_time()
        summary = sweep.run(study, out, workers=0, set={"exactness.effort": effort})
        seconds = time.process_time() - started
        return dict(sweep.scan(out).select("case_id", "objective").collect().rows()), seconds / summary.cases


def _require_agreement(script: dict[str, float], ours: dict[str, float | None]) -> None:
    for case, theirs in script.items():
        own = ours[case]
        agrees = np.isinf(theirs) if own is None else abs(theirs - own) <= AGREEMENT * max(abs(own), 1)
        if not agrees and not np.isnan(theirs):
            sys.exit(f"Case {case}: the script has the objective {theirs}, and sweep has {own}.")


def exactness_studies() -> None:
    with tempfile.TemporaryDirectory() as out:  # so that neither side's imports are timed
        sweep.run(CONFIGS / "starter.toml", out, workers=0)
        script_seconds(CONFIGS / "demo.toml", 1000)
    lines = []
    for name, stride in STRIDES.items():
        study = CONFIGS / f"{name}.toml"
        expected, afresh, with_dpp = script_seconds(study, stride)
        cells = [name, f"{1e3 * afresh:.1f}", f"{1e3 * with_dpp:.1f}"]
        for effort in EFFORTS:
            found, seconds = sweep_seconds(study, effort)
            _require_agreement(expected, found)
            cells += [f"{1e3 * seconds:.2f}", f"{afresh / seconds:.1f}x, {with_dpp / seconds:.1f}x"]
        lines.append(cells)
    table(["ms per case", "script", "with DPP", *(own for effort in EFFORTS for own in (effort, "gains"))], lines)
