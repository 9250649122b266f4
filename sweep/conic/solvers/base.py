"""What every solver is asked, and what it replies."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.conic.program import Floats, Programs


class Claim(IntEnum):
    """A solver's own view. The check decides whether it stands."""

    POINT = 0  # x and y may be optimal
    INFEASIBLE = 1  # y is a certificate
    UNBOUNDED = 2  # x is an improving ray
    TIMEOUT = 3
    NOTHING = 4


@dataclass(frozen=True)
class Request:
    tolerance: float
    time_limit: float = np.inf  # seconds for each program
    options: Mapping[str, Any] = field(default_factory=dict)  # in the solver's own terms
    mip_gap: float = 0.0
    threads: int = 1


@dataclass
class Reply:
    """One row per program."""

    claim: NDArray[np.int8]
    x: Floats
    y: Floats
    iterations: Floats
    remark: NDArray[np.object_]  # the solver's own word for how it ended
    shortfall: Floats  # mixed-integer only: the objective minus the proven bound

    @staticmethod
    def blank(programs: Programs) -> "Reply":
        count, pattern = len(programs), programs.pattern
        return Reply(
            np.full(count, Claim.NOTHING, np.int8),
            np.zeros((count, pattern.variables)),
            np.zeros((count, pattern.rows)),
            np.zeros(count),
            np.full(count, "", object),
            np.full(count, np.nan),
        )
