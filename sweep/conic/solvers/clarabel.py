"""Clarabel, called directly. It proves unboundedness, and the infeasibility that the batch solver cannot."""

import clarabel
import numpy as np
from scipy import sparse

from sweep.conic.program import CONE_SIZE, Programs
from sweep.conic.solvers.base import Claim, Reply, Request

CLAIMS = {
    "PrimalInfeasible": Claim.INFEASIBLE,
    "AlmostPrimalInfeasible": Claim.INFEASIBLE,
    "DualInfeasible": Claim.UNBOUNDED,
    "AlmostDualInfeasible": Claim.UNBOUNDED,
    "MaxTime": Claim.TIMEOUT,
}


def solve(programs: Programs, request: Request) -> Reply:
    pattern, reply = programs.pattern, Reply.blank(programs)
    cones = [clarabel.ZeroConeT(pattern.equalities), clarabel.NonnegativeConeT(pattern.inequalities)]
    cones += [clarabel.SecondOrderConeT(CONE_SIZE)] * pattern.cones
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, request.threads, request.time_limit
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = request.tolerance
    settings.tol_infeas_abs = settings.tol_infeas_rel = request.tolerance
    for name, value in request.options.items():
        setattr(settings, name, value)

    matrix = pattern.matrix(np.arange(len(pattern.columns), dtype=float)).tocsc()
    by_column = matrix.data.astype(int)
    curved = np.flatnonzero(programs.curvature.any(axis=0))
    hessian = sparse.csc_matrix((np.ones(len(curved)), (curved, curved)), (pattern.variables,) * 2)
    for case in range(len(programs)):
        matrix.data, hessian.data = programs.values[case, by_column], programs.curvature[case, curved]
        solver = clarabel.DefaultSolver(hessian, programs.cost[case], matrix, programs.rhs[case], cones, settings)
        solution = solver.solve()
        reply.remark[case] = str(solution.status)
        reply.claim[case] = CLAIMS.get(reply.remark[case], Claim.POINT)
        reply.x[case], reply.y[case], reply.iterations[case] = solution.x, solution.z, solution.iterations
    return reply
