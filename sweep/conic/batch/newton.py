"""The passes over the rows that make up one predictor-corrector iteration.

With ds and dz scaled by W, and G~ = W^-1 G, a step solves

    P dx + A' dy + G~' dz = -r_x        A dx = -r_y        G~ dx + ds = -W^-1 r_z        ds + dz = target

of which the last two are eliminated.
"""

from sweep.conic.batch import cones
from sweep.conic.batch.cones import Triple, dot, read, write
from sweep.conic.batch.lanes import Buffer, Lanes, Mask, larger, magnitude, select, smaller, splat, sqrt
from sweep.conic.batch.system import Data, Plan, Point, Step
from sweep.conic.jit import inline, kernel
from sweep.conic.program import CONE_SIZE

PRIMAL_REGULARISATION = 1e-10
DUAL_REGULARISATION = 1e-9


@inline
def _row_times(plan: Plan, matrix: Buffer, row: int, x: Buffer, total: Lanes) -> Lanes:
    for entry in range(plan.row_start[row], plan.row_start[row + 1]):
        total += matrix[entry] * x[plan.column[entry]]
    return total


@inline
def _subtract_row(plan: Plan, matrix: Buffer, row: int, factor: Lanes, out: Buffer) -> None:
    for entry in range(plan.row_start[row], plan.row_start[row + 1]):
        out[plan.column[entry]] -= matrix[entry] * factor


@inline
def _cone_times(plan: Plan, matrix: Buffer, row: int, x: Buffer, total: Triple) -> Triple:
    first, end = plan.row_start[row], plan.row_start[row + 1]
    for entry in range(first, end):
        total = cones.add_multiple(total, x[plan.column[entry]], read(matrix, entry, end - first))
    return total


@inline
def _subtract_cone(plan: Plan, matrix: Buffer, row: int, factor: Triple, out: Buffer) -> None:
    first, end = plan.row_start[row], plan.row_start[row + 1]
    for entry in range(first, end):
        out[plan.column[entry]] -= dot(read(matrix, entry, end - first), factor)


@inline
def _apply_equalities(plan: Plan, data: Data, x: Buffer, out: Buffer) -> None:
    """out -= [0, A'; A, 0] x."""
    for row in range(plan.equalities):
        j = plan.multiplier_unknown[row]
        total, multiplier = out[j], x[j]
        for entry in range(plan.row_start[row], plan.row_start[row + 1]):
            total -= data.matrix[entry] * x[plan.column[entry]]
            out[plan.column[entry]] -= data.matrix[entry] * multiplier
        out[j] = total


@kernel
def residuals(plan: Plan, data: Data, point: Point, step: Step) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Store -(r_x, r_y) and r_z. Return the largest residual, s'z, and the primal and dual objectives."""
    linear, quadratic = splat(0.0), splat(0.0)
    for j in range(plan.unknowns):
        slope = data.curvature[j] * point.x[j]
        step.residual[j] = -data.cost[j] - slope
        linear += data.cost[j] * point.x[j]
        quadratic += slope * point.x[j]
    dual = splat(0.0)
    for row in range(plan.equalities):
        dual -= data.rhs[row] * point.x[plan.multiplier_unknown[row]]
    primal = linear - dual + 0.5 * quadratic
    _apply_equalities(plan, data, point.x, step.residual)
    worst, gap = splat(0.0), splat(0.0)
    for row in range(plan.equalities, plan.linear_rows):
        s, z = point.s[row], point.z[row]
        step.row_residual[row] = _row_times(plan, data.matrix, row, point.x, s - data.rhs[row])
        _subtract_row(plan, data.matrix, row, z, step.residual)
        worst = larger(worst, magnitude(step.row_residual[row]))
        gap += s * z
        dual -= data.rhs[row] * z
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        s, z, rhs = read(point.s, row, 1), read(point.z, row, 1), read(data.rhs, row, 1)
        r = _cone_times(plan, data.matrix, row, point.x, cones.subtract(s, rhs))
        write(step.row_residual, row, 1, r)
        _subtract_cone(plan, data.matrix, row, z, step.residual)
        worst = larger(worst, larger(magnitude(r[0]), larger(magnitude(r[1]), magnitude(r[2]))))
        gap += dot(s, z)
        dual -= dot(rhs, z)
    for j in range(plan.unknowns):
        worst = larger(worst, magnitude(step.residual[j]))
    return worst, gap, primal, dual - 0.5 * quadratic


@kernel
def assemble(plan: Plan, data: Data, point: Point, step: Step, caution: Lanes) -> None:
    """Scale, fill in the matrix, and put the predictor's right-hand side (target = -lam) in `dx`.

    `caution` multiplies the regularisation.
    """
    system, diagonal = step.system, plan.row_start[plan.equalities]
    for entry in range(diagonal + plan.unknowns, plan.system_entries):
        system[entry] = 0.0
    for j in range(plan.unknowns):
        shift = PRIMAL_REGULARISATION if plan.sign[j] > 0 else -DUAL_REGULARISATION
        system[diagonal + j] = data.curvature[j] + shift * caution
        step.dx[j] = step.residual[j]
    scaled, pair = step.scaled_matrix, 0
    for row in range(plan.equalities, plan.linear_rows):
        lam = sqrt(point.s[row] * point.z[row])
        inverse_lam = 1.0 / lam
        inverse_w = point.z[row] * inverse_lam
        residual = inverse_w * step.row_residual[row]
        step.w[row], step.w_extra[row], step.lam[row] = inverse_w, inverse_lam, lam
        step.scaled_residual[row] = residual
        first = plan.row_start[row]
        for entry in range(first, plan.row_start[row + 1]):
            value = scaled[entry] = data.matrix[entry] * inverse_w
            step.dx[plan.column[entry]] -= value * (residual - lam)
            for other in range(first, entry + 1):
                system[plan.slot[pair]] += value * scaled[other]
                pair += 1
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        w, extra, lams = cones.scaling(read(point.s, row, 1), read(point.z, row, 1))
        residuals = cones.unscale(w, extra, read(step.row_residual, row, 1))
        write(step.w, row, 1, w)
        write(step.w_extra, row, 1, extra)
        write(step.lam, row, 1, lams)
        write(step.scaled_residual, row, 1, residuals)
        first, end = plan.row_start[row], plan.row_start[row + 1]
        for entry in range(first, end):
            column = cones.unscale(w, extra, read(data.matrix, entry, end - first))
            write(scaled, entry, end - first, column)
            step.dx[plan.column[entry]] -= dot(column, cones.subtract(residuals, lams))
            for other in range(first, entry + 1):
                system[plan.slot[pair]] += dot(column, read(scaled, other, end - first))
                pair += 1


@kernel
def predict(plan: Plan, step: Step) -> tuple[Lanes, Lanes]:
    """From the predictor in `dx`, put -ds in `dz` and -ds o dz in `target`.

    Returns the longest step up to 1, and ds'dz.
    """
    shrink, across = splat(1.0), splat(0.0)
    for row in range(plan.equalities, plan.linear_rows):
        minus_ds = _row_times(plan, step.scaled_matrix, row, step.dx, step.scaled_residual[row])
        step.dz[row] = minus_ds
        step.target[row] = product = minus_ds * (minus_ds - step.lam[row])
        relative = minus_ds * step.w_extra[row]
        shrink = larger(shrink, larger(relative, 1.0 - relative))
        across -= product
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        lam = read(step.lam, row, 1)
        minus_ds = _cone_times(plan, step.scaled_matrix, row, step.dx, read(step.scaled_residual, row, 1))
        products = cones.jordan_product(minus_ds, cones.subtract(minus_ds, lam))
        write(step.dz, row, 1, minus_ds)
        write(step.target, row, 1, products)
        low, high = cones.relative_eigenvalues(lam, step.w_extra[row + 2], minus_ds)
        shrink = larger(shrink, larger(high, 1.0 - low))
        across -= products[0]
    return 1.0 / shrink, across


@kernel
def aim(plan: Plan, step: Step, centre: Lanes, weight: Lanes) -> None:
    """Set the corrector's target, start its step at dx = 0, and put its right-hand side in `correction`.

    `weight` multiplies the predictor's second-order term.
    """
    for j in range(plan.unknowns):
        step.correction[j], step.dx[j] = step.residual[j], 0.0
    for row in range(plan.equalities, plan.linear_rows):
        target = (centre + weight * step.target[row]) * step.w_extra[row] - step.lam[row]
        step.target[row], step.dz[row] = target, target + step.scaled_residual[row]
        _subtract_row(plan, step.scaled_matrix, row, step.dz[row], step.correction)
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        lam = read(step.lam, row, 1)
        wanted = centre + weight * step.target[row], weight * step.target[row + 1], weight * step.target[row + 2]
        targets = cones.subtract(cones.jordan_divide(lam, step.w_extra[row + 2], wanted), lam)
        dz = cones.add(targets, read(step.scaled_residual, row, 1))
        write(step.target, row, 1, targets)
        write(step.dz, row, 1, dz)
        _subtract_cone(plan, step.scaled_matrix, row, dz, step.correction)


@kernel
def correct(plan: Plan, data: Data, step: Step, wanted: Mask) -> Lanes:
    """Add `correction` to the step in the wanted lanes, and replace it by the error that is left.

    The error is that of the system without regularisation or elimination. Returns its largest entry.
    """
    for j in range(plan.unknowns):
        step.correction[j] = select(wanted, step.correction[j], 0.0)
        step.dx[j] += step.correction[j]
        step.error[j] = step.residual[j] - data.curvature[j] * step.dx[j]
    _apply_equalities(plan, data, step.dx, step.error)
    for row in range(plan.equalities, plan.linear_rows):
        step.dz[row] = _row_times(plan, step.scaled_matrix, row, step.correction, step.dz[row])
        _subtract_row(plan, step.scaled_matrix, row, step.dz[row], step.error)
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        dz = _cone_times(plan, step.scaled_matrix, row, step.correction, read(step.dz, row, 1))
        write(step.dz, row, 1, dz)
        _subtract_cone(plan, step.scaled_matrix, row, dz, step.error)
    worst = splat(0.0)
    for j in range(plan.unknowns):
        step.correction[j] = step.error[j]
        worst = larger(worst, magnitude(step.error[j]))
    return worst


@kernel
def longest_step(plan: Plan, step: Step) -> Lanes:
    """How far s and z can go along the step before they leave the cone."""
    s_low, z_low = splat(-1e-3), splat(-1e-3)
    for row in range(plan.equalities, plan.linear_rows):
        s_low = smaller(s_low, (step.target[row] - step.dz[row]) * step.w_extra[row])
        z_low = smaller(z_low, step.dz[row] * step.w_extra[row])
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        lam, dz = read(step.lam, row, 1), read(step.dz, row, 1)
        ds = cones.subtract(read(step.target, row, 1), dz)
        s_low = smaller(s_low, cones.relative_eigenvalues(lam, step.w_extra[row + 2], ds)[0])
        z_low = smaller(z_low, cones.relative_eigenvalues(lam, step.w_extra[row + 2], dz)[0])
    return -1.0 / smaller(s_low, z_low)


@kernel
def keep_step(plan: Plan, step: Step, lanes: Mask) -> None:
    """Clear the step in the other lanes. A length of zero would not do, since it may hold NaN."""
    for j in range(plan.unknowns):
        step.dx[j] = select(lanes, step.dx[j], 0.0)
    for row in range(plan.equalities, plan.rows):
        step.dz[row] = select(lanes, step.dz[row], 0.0)


@kernel
def advance(plan: Plan, data: Data, point: Point, step: Step, length: Lanes) -> None:
    for j in range(plan.unknowns):
        point.x[j] += length * step.dx[j]
    for row in range(plan.equalities, plan.linear_rows):
        point.s[row] -= length * _row_times(plan, data.matrix, row, step.dx, step.row_residual[row])
        point.z[row] += length * step.w[row] * step.dz[row]
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        minus_ds = _cone_times(plan, data.matrix, row, step.dx, read(step.row_residual, row, 1))
        dz = cones.unscale(read(step.w, row, 1), read(step.w_extra, row, 1), read(step.dz, row, 1))
        write(point.s, row, 1, cones.add_multiple(read(point.s, row, 1), -length, minus_ds))
        write(point.z, row, 1, cones.add_multiple(read(point.z, row, 1), length, dz))
