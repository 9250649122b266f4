"""Measure sweep beside its peers, and print Markdown tables. Name sections to run only those."""

import os
import sys

os.environ.update({f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "RAYON")})

import driver
import grids
import reliability
import scaling
import side_by_side
import simulation
import verdicts

from sweep.models.network.model import Network

SECTIONS = {
    "grids": grids.exactness_studies,
    "solvers": side_by_side.solvers_alone,
    "runs": side_by_side.whole_runs,
    "mixed": scaling.mixed_sweep,
    "workers": scaling.two_workers,
    "horizon": scaling.long_horizons,
    "single": scaling.single_cases,
    "feed": driver.workers_fed,
    "small": driver.small_run,
    "thousand": simulation.thousand_workers,
    "tenfold": driver.tenfold,
    "random": reliability.random_cases,
    "verdicts": verdicts.against_the_oracle,
    "targets": reliability.processor_targets,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(SECTIONS)}.")
    Network().warm_up(print)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
