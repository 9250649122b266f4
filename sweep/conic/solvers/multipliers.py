"""Estimate the multipliers of a nearly optimal point, for solvers whose own are missing or too inaccurate.

With the slacks s = rhs - M x and the objective's gradient g, this is the estimate of affine scaling:

    minimise  y' Q(s) y    subject to  g + M' y = 0

Q(s) is zero for an equality and s^2 for an inequality. For a cone with s = (t, r cos a, r sin a) it has the eigenvalues
(t + r)^2, (t - r)^2 and (t + r)(t - r), along (1, cos a, sin a), (1, -cos a, -sin a) and (0, -sin a, cos a). So a
multiplier is small wherever its constraint has slack. Nothing forces y into its cone: the check decides.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sweep.conic.program import CONE_SIZE, Floats, Programs

SMALLEST_SLACK = 1e-10  # a smaller one is the solver's error
REGULARISATION = 1e-14


def estimate_multipliers(programs: Programs, case: int, x: Floats) -> Floats:
    pattern = programs.pattern
    matrix = pattern.matrix(programs.values[case])
    slack, gradient = programs.rhs[case] - matrix @ x, programs.cost[case] + programs.curvature[case] * x
    t, u, v = slack[pattern.linear_rows :].reshape(-1, CONE_SIZE).T
    r, angle = np.hypot(u, v), np.arctan2(v, u)
    cos, sin, one = np.cos(angle), np.sin(angle), np.ones(pattern.cones)
    blocks = np.array([[one, cos, sin], [one, -cos, -sin], [0 * one, -sin, cos]]).T
    eigenvectors = sparse.block_diag([sparse.eye(pattern.linear_rows), *blocks], format="csr")
    inequalities = slack[pattern.equalities : pattern.linear_rows]
    linear, far, near = (np.maximum(part, SMALLEST_SLACK) for part in (inequalities, t + r, t - r))
    cones = np.column_stack([far**2, near**2, far * near]).ravel()
    weights = np.concatenate([np.zeros(pattern.equalities), linear**2, cones]) / SMALLEST_SLACK

    rotated = eigenvectors.T @ matrix
    corner = REGULARISATION * sparse.eye(pattern.variables)
    system = sparse.bmat([[corner, rotated.T], [rotated, -sparse.diags(weights + REGULARISATION)]], format="csc")
    solution = splu(system).solve(np.append(-gradient, np.zeros(pattern.rows)))
    return eigenvectors @ solution[pattern.variables :]
