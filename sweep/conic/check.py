"""The one check that every answer must pass, whichever solver gave it.

It reads the programs as they were built, shares no code with any solver, and judges each row and column
against the size of its own terms, so that a large entry in one place cannot excuse an error in another.
"""

import math
from typing import NamedTuple

import numpy as np

from sweep.conic.jit import entry_point, kernel
from sweep.conic.program import CONE_SIZE, Floats, Indices, Pattern, Programs

ROUNDING = 1e-15


class Residuals(NamedTuple):
    """Relative errors, one per program. A point with a NaN has infinite ones."""

    primal: Floats
    dual: Floats
    gap: Floats

    def worst(self) -> Floats:
        return np.maximum(np.maximum(self.primal, self.dual), self.gap)


@kernel
def _cone_violation(v: Floats, size: Floats, price: Floats, equalities: int, linear_rows: int) -> tuple[float, float]:
    """How far the entries after the equalities lie outside their cones, and what that is worth at `price`."""
    worst, worth = 0.0, 0.0
    for row in range(equalities, linear_rows):
        if v[row] < 0:
            worst = max(worst, -v[row] / size[row])
            worth -= v[row] * abs(price[row])
    for row in range(linear_rows, len(v), CONE_SIZE):
        outside = math.sqrt(v[row + 1] ** 2 + v[row + 2] ** 2) - v[row]
        if outside > 0:
            worst = max(worst, outside / max(size[row], size[row + 1], size[row + 2]))
            worth += outside * abs(price[row])
    return worst, worth


@entry_point
def _measure(
    row_start: Indices,
    columns: Indices,
    equalities: int,
    linear_rows: int,
    data: tuple[Floats, Floats, Floats, Floats],
    x: Floats,
    y: Floats,
    by_row: Floats,
    by_column: Floats,
    out: Floats,
) -> None:
    """Rows of `out`: primal residual, dual residual, the worth of errors, dual objective without the offset."""
    values, rhs, cost, curvature = data
    slack, row_size, y_size = by_row[0], by_row[1], by_row[2]
    gradient, column_size = by_column[0], by_column[1]
    for case in range(len(x)):
        largest_cost, dual_objective = 0.0, 0.0
        for j in range(x.shape[1]):
            slope = curvature[case, j] * x[case, j]
            gradient[j], column_size[j] = cost[case, j] + slope, abs(slope)
            largest_cost = max(largest_cost, abs(cost[case, j]), curvature[case, j])
            dual_objective -= 0.5 * slope * x[case, j]
        largest_cost = largest_cost if largest_cost > 0 else 1.0
        complementarity = 0.0
        for row in range(y.shape[1]):
            value, size, largest = rhs[case, row], abs(rhs[case, row]), 0.0
            for entry in range(row_start[row], row_start[row + 1]):
                j, coefficient = columns[entry], values[case, entry]
                value -= coefficient * x[case, j]
                size += abs(coefficient * x[case, j])
                largest = max(largest, abs(coefficient))
                gradient[j] += coefficient * y[case, row]
                column_size[j] += abs(coefficient * y[case, row])
            largest = largest if largest > 0 else 1.0
            slack[row], row_size[row] = value, max(size, largest)
            y_size[row] = max(abs(y[case, row]), largest_cost / largest)
            complementarity += value * y[case, row]
            dual_objective -= rhs[case, row] * y[case, row]
        # To first order, a violation moves the objective by its size times its multiplier.
        primal, primal_worth = _cone_violation(slack, row_size, y[case], equalities, linear_rows)
        for row in range(equalities):
            primal = max(primal, abs(slack[row]) / row_size[row])
            primal_worth += abs(slack[row] * y[case, row])
        dual, dual_worth = _cone_violation(y[case], y_size, slack, equalities, linear_rows)
        for j in range(x.shape[1]):
            dual = max(dual, abs(gradient[j]) / max(column_size[j], largest_cost))
            dual_worth += abs(gradient[j] * x[case, j])
        worth = max(abs(complementarity), primal_worth, dual_worth)
        out[0, case], out[1, case], out[2, case], out[3, case] = primal, dual, worth, dual_objective


def optimality(programs: Programs, x: Floats, y: Floats) -> Residuals:
    pattern = programs.pattern
    out = np.empty((4, len(programs)))
    _measure(
        pattern.row_start,
        pattern.columns,
        pattern.equalities,
        pattern.linear_rows,
        (programs.values, programs.rhs, programs.cost, programs.curvature),
        np.ascontiguousarray(x),
        np.ascontiguousarray(y),
        np.empty((3, pattern.rows)),
        np.empty((2, pattern.variables)),
        out,
    )
    primal, dual, worth, dual_objective = out
    with np.errstate(all="ignore"):
        objective = programs.objective(x)
        # Residuals of opposite sign can cancel in the difference of the objectives, but not in their worth.
        gap = np.maximum(np.abs(objective - programs.offset - dual_objective), worth)
        gap /= np.maximum(np.abs(objective), programs.objective_floor)
    broken = ~np.isfinite(gap)
    return Residuals(*(np.where(broken, np.inf, residual) for residual in (primal, dual, gap)))


def _project(pattern: Pattern, v: Floats) -> Floats:
    """A nearby point of the cone, with the entries of the equalities left as they are."""
    v = v.copy()
    inequalities = v[pattern.equalities : pattern.linear_rows]
    np.maximum(inequalities, 0, out=inequalities)
    cones = v[pattern.linear_rows :].reshape(-1, CONE_SIZE)
    cones[:, 0] = np.maximum(cones[:, 0], np.hypot(cones[:, 1], cones[:, 2]))
    return v


@np.errstate(all="ignore")
def infeasibility(programs: Programs, case: int, y: Floats) -> float:
    """The error e of a Farkas certificate: no feasible point has all its entries below 1/e."""
    y = _project(programs.pattern, y)
    margin = -programs.rhs[case] @ y
    error = np.abs(programs.pattern.matrix(programs.values[case]).T @ y).sum()
    error += ROUNDING * np.abs(y).sum()
    return float(error / margin) if margin > 0 and np.isfinite(error) else np.inf


@np.errstate(all="ignore")
def unboundedness(programs: Programs, case: int, ray: Floats) -> float:
    """How far a direction leaves the cone or meets curvature, for each unit that it gains in the objective."""
    pattern, cost = programs.pattern, programs.cost[case]
    slack = -(pattern.matrix(programs.values[case]) @ ray)
    allowed = _project(pattern, slack)
    allowed[: pattern.equalities] = 0
    error = np.abs(slack - allowed).sum() * np.abs(cost).max() + np.abs(programs.curvature[case] * ray).sum()
    gain = -cost @ ray
    return float(error / gain) if gain > 0 and np.isfinite(error) else np.inf
