"""SCIP, called directly, for programs with binary variables. It gives no multipliers.

Building the model takes time in proportion to the entries of M, and counts towards the time limit.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyscipopt as scip

from sweep.conic.program import Programs
from sweep.conic.solvers.base import Claim, Reply, Request

# Switched off, because they slow down pipe designs. The sub-NLP heuristic stays on: it finds the first designs.
SLOW_PARTS = (
    *(f"heuristics/{name}" for name in ("mpec", "multistart", "nlpdiving", "undercover")),
    *("separating/aggregation", "separating/gomory", "propagating/obbt"),
)
SETTINGS = {"misc/catchctrlc": False} | {f"{part}/freq": -1 for part in SLOW_PARTS}
# A design's variables are all bounded, so "infeasible or unbounded" means infeasible.
CLAIMS = {"infeasible": Claim.INFEASIBLE, "inforunbd": Claim.INFEASIBLE, "timelimit": Claim.TIMEOUT}


def row_slacks(programs: Programs, case: int, x: list[Any]) -> Iterator[Any]:
    """The entries of rhs - M x, as expressions in SCIP's variables x."""
    pattern = programs.pattern
    starts, columns, values = pattern.row_start.tolist(), pattern.columns.tolist(), programs.values[case].tolist()
    for row, rhs in enumerate(programs.rhs[case].tolist()):
        entries = range(starts[row], starts[row + 1])
        yield rhs - scip.quicksum(values[k] * x[columns[k]] for k in entries if values[k])


def _constraints(model: scip.Model, programs: Programs, case: int, x: list[Any]) -> Iterator[Any]:
    """Each constraint in turn, so that the caller can stop at the time limit. Adds the variables that they need."""
    pattern, slacks = programs.pattern, row_slacks(programs, case, x)
    for row in range(pattern.linear_rows):
        yield next(slacks) == 0 if row < pattern.equalities else next(slacks) >= 0
    for _ in range(pattern.cones):
        head, first, second = (model.addVar(lb=lower) for lower in (0, None, None))
        yield from (entry == next(slacks) for entry in (head, first, second))
        yield first * first + second * second <= head * head
    for j in np.flatnonzero(programs.curvature[case]):  # SCIP's objective must be linear
        yield programs.curvature[case, j] / 2 * x[j] * x[j] <= model.addVar(obj=1)


def _solve_case(programs: Programs, case: int, request: Request, reply: Reply) -> None:
    deadline, model = time.monotonic() + request.time_limit, scip.Model()
    model.redirectOutput()
    model.hideOutput()
    binaries = set(programs.pattern.binaries.tolist())
    x = [
        model.addVar(obj=cost, vtype="B") if j in binaries else model.addVar(obj=cost, lb=None)
        for j, cost in enumerate(programs.cost[case].tolist())
    ]
    model.addObjoffset(programs.offset[case])  # the relative gap depends on it
    for constraint in _constraints(model, programs, case, x):
        if time.monotonic() > deadline:
            reply.claim[case], reply.remark[case] = Claim.TIMEOUT, "the time ran out while its model was built"
            return
        model.addCons(constraint)
    limits = {
        "limits/time": float(np.clip(deadline - time.monotonic(), 0, model.infinity())),
        "limits/gap": request.mip_gap,
        "limits/absgap": request.mip_gap * programs.objective_floor[case],
    }
    model.setParams(SETTINGS | limits | dict(request.options))
    model.optimize()
    if model.getNSols():
        reply.x[case], bound = [model.getVal(variable) for variable in x], model.getDualbound()
        reply.shortfall[case] = np.nan if model.isInfinity(abs(bound)) else model.getPrimalbound() - bound
    reply.remark[case], reply.iterations[case] = model.getStatus(), model.getNLPIterations()
    has_bound = np.isfinite(reply.shortfall[case])
    reply.claim[case] = CLAIMS.get(reply.remark[case], Claim.POINT if has_bound else Claim.NOTHING)


def solve(programs: Programs, request: Request) -> Reply:
    reply = Reply.blank(programs)
    reply.x[:] = np.nan
    for case in range(len(programs)):
        _solve_case(programs, case, request, reply)
    return reply
