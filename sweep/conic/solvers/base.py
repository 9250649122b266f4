"""The interface of every solver: `solve(programs, request)` returns a `Reply`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.conic.program import Floats, Programs


class Claim(IntEnum):
    """The outcome that a solver reports. It becomes a status only after the check."""

    POINT = 0  # x and y may be optimal
    INFEASIBLE = 1  # y is a certificate
    UNBOUNDED = 2  # x is an improving ray
    TIMEOUT = 3
    NOTHING = 4  # there is no answer


@dataclass(frozen=True)
class Request:
    tolerance: float
    time_limit: float = np.inf  # seconds for each program
    options: Mapping[str, Any] = field(default_factory=dict)  # under the solver's own names
    mip_gap: float = 0.0
    threads: int = 1
    waits_for_licence: bool = False  # within the time limit, if all tokens are in use


@dataclass
class Reply:
    """One row per program."""

    claim: NDArray[np.int8]
    x: Floats
    y: Floats
    iterations: Floats
    remark: NDArray[np.object_]  # the solver's own status text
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
