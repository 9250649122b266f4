"""Conic programs whose optima are known."""

import numpy as np
from scipy import sparse

from sweep.conic.builder import Builder
from sweep.conic.program import Pattern, Programs


def planted(seed, count=11, quadratic=False, spread=1.0):
    """Random programs built around a known optimal pair, with rows and columns scaled by up to `spread`."""
    random = np.random.default_rng(seed)
    variables = int(random.integers(4, 60))
    equalities, inequalities, cones = (int(random.integers(0, variables // 2)), 2 * variables, variables // 2)
    rows = equalities + inequalities + 3 * cones
    mask = random.random((rows, variables)) < random.uniform(0.03, 0.3)
    mask[np.arange(rows), np.arange(rows) % variables] = True
    shape = sparse.csr_matrix(mask)
    pattern = Pattern(variables, equalities, inequalities, cones, shape.indptr, shape.indices, np.zeros(0, int))
    data, objectives = [], []
    for _ in range(count):
        row_scale = spread ** random.uniform(-1, 1, rows)
        row_scale[pattern.linear_rows :] = np.repeat(row_scale[pattern.linear_rows :: 3], 3)
        values = random.normal(size=shape.nnz) * row_scale[pattern.row_of_entry]
        x, active = random.normal(size=variables), random.random(inequalities) < 0.4
        angle = random.uniform(0, 2 * np.pi, cones)
        edge = np.column_stack([np.ones(cones), np.cos(angle), np.sin(angle)])
        s = np.concatenate([np.zeros(equalities), ~active, edge.ravel()]) * row_scale
        y = np.concatenate([random.normal(size=equalities), active, (edge * [1, -1, -1]).ravel()]) / row_scale
        curvature = quadratic * random.random(variables) * (random.random(variables) < 0.5)
        matrix = pattern.matrix(values)
        cost = -curvature * x - matrix.T @ y
        data.append((values, matrix @ x + s, cost, curvature, 3.0))
        objectives.append(cost @ x + 0.5 * curvature @ x**2 + 3)
    return Programs(pattern, *map(np.array, zip(*data, strict=True))), np.array(objectives)


def disc(radius, gain=1.0):
    """Maximise gain * w with u v >= w^2, u + v <= 2 radius and w >= 1: the optimum is radius."""
    radius = np.array(radius, float)[:, None]
    builder = Builder(len(radius))
    u, v, w = (builder.variable((1,)) for _ in range(3))
    builder.hyperbolic(u, v, w)
    builder.nonnegative(2 * radius - u - v)
    builder.nonnegative(w - 1)
    builder.minimise(-gain * w)
    return builder.finish()
