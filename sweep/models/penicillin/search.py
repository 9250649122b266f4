"""Optimise from several starts, simulate each result, and keep the best."""

from itertools import islice
from typing import NamedTuple

from sweep.models.collocation.simulation import Path, SimulationError, simulate
from sweep.models.collocation.transcription import Optimum
from sweep.models.penicillin import sequential, simultaneous
from sweep.models.penicillin.dynamics import Constants, gain, guarded_rates
from sweep.models.penicillin.schema import Fermenter
from sweep.models.penicillin.starts import starts

# A coarse mesh is still an answer, so that a sweep can show its error. Beyond these it is not.
LARGEST_VIOLATION = 0.01
LARGEST_ERROR = 0.1


class Result(NamedTuple):
    optimum: Optimum
    path: Path
    gain: float  # by simulation
    violation: float  # of a state's upper bound in the simulation, relative to that bound

    @property
    def error(self) -> float:
        return (self.optimum.gain - self.gain) / max(self.gain, 1e-300)

    @property
    def is_accurate(self) -> bool:
        return self.violation <= LARGEST_VIOLATION and abs(self.error) <= LARGEST_ERROR

    @property
    def merit(self) -> tuple[bool, float]:
        """Neither a flaw of the mesh nor an overfull vessel can raise the lower of the two gains."""
        return self.is_accurate, min(self.gain, self.optimum.gain)


def search(case: Fermenter) -> tuple[list[Result], list[str]]:
    """The starts that converged, and why the others did not."""
    optimise = simultaneous.optimise if case.method == "collocation" else sequential.optimise
    constants, guesses = Constants.of(case), list(islice(starts(case), case.starts))
    results, faults = [], []
    for edges, guess in guesses:
        optimum = optimise(case, guesses[0][1], edges, guess)
        if optimum.fault:
            faults.append(optimum.fault)
            continue
        try:
            path = simulate(guarded_rates, constants, case.initial, optimum.control)
        except SimulationError as error:
            faults.append(str(error))
            continue
        violation = max(0.0, (path.states / case.upper).max() - 1)
        results.append(Result(optimum, path, gain(path.states[-1], path.time[-1], constants), violation))
    return results, faults
