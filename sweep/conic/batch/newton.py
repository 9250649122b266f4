"""The Newton system of one iteration: its residuals, its matrix, its right-hand sides, and the step.

The residuals of the optimality (KKT) conditions are

    r_x = P x + q + A' y + G' z        r_y = A x - b        r_z = G x + s - h

W is the Nesterov-Todd scaling, with W z = W^-1 s = lam: sqrt(s / z) for an inequality, and see `cones.py` for a
cone. Here ds and dz are scaled steps: s moves along W ds, and z along W^-1 dz. With G~ = W^-1 G, a step solves

    P dx + A' dy + G~' dz = -r_x        A dx = -r_y        G~ dx + ds = -W^-1 r_z        ds + dz = target

where `ipm.py` chooses the target. The last two equations give dz = G~ dx + W^-1 r_z + target, which leaves

    [P + G~' G~ + delta_p I    A'        ] [dx]   [-r_x - G~' (W^-1 r_z + target)]
    [A                         -delta_d I] [dy] = [-r_y                          ]

The static regularisation delta_p and delta_d makes this matrix quasi-definite, as `ldl.py` requires. Iterative
refinement against the equations without it removes the error that it causes. ECOS does the same: Domahidi, Chu and
Boyd (2013), doi:10.23919/ECC.2013.6669541.

Most kernels here have one loop over the inequalities, and then the same loop over the cones.
"""

from sweep.conic.batch import cones, shared
from sweep.conic.batch.cones import Triple, dot, read, write
from sweep.conic.batch.kkt import Iterate, KKTStructure, ScaledData, Step
from sweep.conic.batch.lanes import Buffer, Lanes, Mask, absolute, maximum, minimum, select, splat, sqrt
from sweep.conic.jit import inline, kernel
from sweep.conic.program import CONE_SIZE

PRIMAL_REGULARISATION = 1e-10  # delta_p
DUAL_REGULARISATION = 1e-9  # delta_d


@inline
def _row_times(kkt: KKTStructure, matrix: Buffer, row: int, x: Buffer, total: Lanes) -> Lanes:
    """total + matrix[row] x."""
    for entry in range(kkt.row_start[row], kkt.row_start[row + 1]):
        total += matrix[entry] * x[kkt.column[entry]]
    return total


@inline
def _subtract_row(kkt: KKTStructure, matrix: Buffer, row: int, factor: Lanes, out: Buffer) -> None:
    """out -= matrix[row]' factor."""
    for entry in range(kkt.row_start[row], kkt.row_start[row + 1]):
        out[kkt.column[entry]] -= matrix[entry] * factor


@inline
def _cone_times(kkt: KKTStructure, matrix: Buffer, row: int, x: Buffer, total: Triple) -> Triple:
    """`_row_times` for the three rows of the cone that starts at `row`."""
    first, end = kkt.row_start[row], kkt.row_start[row + 1]
    for entry in range(first, end):
        total = cones.add_multiple(total, x[kkt.column[entry]], read(matrix, entry, end - first))
    return total


@inline
def _subtract_cone(kkt: KKTStructure, matrix: Buffer, row: int, factor: Triple, out: Buffer) -> None:
    """`_subtract_row` for the three rows of the cone that starts at `row`."""
    first, end = kkt.row_start[row], kkt.row_start[row + 1]
    for entry in range(first, end):
        out[kkt.column[entry]] -= dot(read(matrix, entry, end - first), factor)


@inline
def _subtract_equalities(kkt: KKTStructure, data: ScaledData, x: Buffer, out: Buffer) -> None:
    """out -= [0, A'; A, 0] x."""
    for row in range(kkt.equalities):
        j = kkt.multiplier_unknown[row]
        total, multiplier = out[j], x[j]
        for entry in range(kkt.row_start[row], kkt.row_start[row + 1]):
            total -= data.matrix[entry] * x[kkt.column[entry]]
            out[kkt.column[entry]] -= data.matrix[entry] * multiplier
        out[j] = total


@kernel
def compute_residuals(
    kkt: KKTStructure, data: ScaledData, point: Iterate, step: Step
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Store -(r_x, r_y) and r_z. Return the largest residual, s'z, and the primal and dual objectives."""
    linear, quadratic = splat(0.0), splat(0.0)
    for j in range(kkt.unknowns):
        px = data.curvature[j] * point.x[j]
        step.minus_r_xy[j] = -data.cost[j] - px
        linear += data.cost[j] * point.x[j]
        quadratic += absolute(px * point.x[j])  # an elastic equality has a negative entry
    dual = splat(0.0)
    for row in range(kkt.equalities):
        dual -= data.rhs[row] * point.x[kkt.multiplier_unknown[row]]
    primal = linear - dual + 0.5 * quadratic
    _subtract_equalities(kkt, data, point.x, step.minus_r_xy)
    max_residual, gap = splat(0.0), splat(0.0)
    for row in range(kkt.equalities, kkt.linear_rows):
        s, z = point.s[row], point.z[row]
        step.r_z[row] = _row_times(kkt, data.matrix, row, point.x, s - data.rhs[row])
        _subtract_row(kkt, data.matrix, row, z, step.minus_r_xy)
        max_residual = maximum(max_residual, absolute(step.r_z[row]))
        gap += s * z
        dual -= data.rhs[row] * z
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        s, z, rhs = read(point.s, row, 1), read(point.z, row, 1), read(data.rhs, row, 1)
        r = _cone_times(kkt, data.matrix, row, point.x, cones.subtract(s, rhs))
        write(step.r_z, row, 1, r)
        _subtract_cone(kkt, data.matrix, row, z, step.minus_r_xy)
        max_residual = maximum(max_residual, maximum(absolute(r[0]), maximum(absolute(r[1]), absolute(r[2]))))
        gap += dot(s, z)
        dual -= dot(rhs, z)
    shared.collect(kkt.shared, step.minus_r_xy)
    for j in range(kkt.unknowns):
        max_residual = maximum(max_residual, absolute(step.minus_r_xy[j]))
    primal, dual = shared.total(kkt.shared, primal), shared.total(kkt.shared, dual - 0.5 * quadratic)
    return shared.largest(kkt.shared, max_residual), shared.total(kkt.shared, gap), primal, dual


@kernel
def assemble(kkt: KKTStructure, data: ScaledData, point: Iterate, step: Step, boost: Lanes) -> None:
    """Compute W and G~, fill in the KKT matrix, and put the predictor's right-hand side in `step.dx`.

    `boost` multiplies the static regularisation.
    """
    kkt_values, diagonal = step.kkt_values, kkt.row_start[kkt.equalities]
    for entry in range(diagonal + kkt.unknowns, kkt.entries):
        kkt_values[entry] = 0.0
    for j in range(kkt.unknowns):
        shift = PRIMAL_REGULARISATION if kkt.sign[j] > 0 else -DUAL_REGULARISATION
        kkt_values[diagonal + j] = data.curvature[j] + shift * boost
        step.dx[j] = step.minus_r_xy[j]
    scaled, pair = step.scaled_matrix, 0
    for row in range(kkt.equalities, kkt.linear_rows):
        lam = sqrt(point.s[row] * point.z[row])
        inverse_lam = 1.0 / lam
        inverse_w = point.z[row] * inverse_lam
        scaled_r_z = inverse_w * step.r_z[row]
        step.w[row], step.inverses[row], step.lam[row] = inverse_w, inverse_lam, lam
        step.scaled_r_z[row] = scaled_r_z
        first = kkt.row_start[row]
        for entry in range(first, kkt.row_start[row + 1]):
            value = scaled[entry] = data.matrix[entry] * inverse_w
            step.dx[kkt.column[entry]] -= value * (scaled_r_z - lam)
            for other in range(first, entry + 1):
                kkt_values[kkt.slot[pair]] += value * scaled[other]
                pair += 1
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        w, inverses, cone_lam = cones.nesterov_todd_scaling(read(point.s, row, 1), read(point.z, row, 1))
        cone_r_z = cones.apply_inverse_w(w, inverses, read(step.r_z, row, 1))
        write(step.w, row, 1, w)
        write(step.inverses, row, 1, inverses)
        write(step.lam, row, 1, cone_lam)
        write(step.scaled_r_z, row, 1, cone_r_z)
        first, end = kkt.row_start[row], kkt.row_start[row + 1]
        for entry in range(first, end):
            column = cones.apply_inverse_w(w, inverses, read(data.matrix, entry, end - first))
            write(scaled, entry, end - first, column)
            step.dx[kkt.column[entry]] -= dot(column, cones.subtract(cone_r_z, cone_lam))
            for other in range(first, entry + 1):
                kkt_values[kkt.slot[pair]] += dot(column, read(scaled, other, end - first))
                pair += 1


@kernel
def finish_predictor(kkt: KKTStructure, step: Step) -> tuple[Lanes, Lanes]:
    """From the predictor in `step.dx`, put -ds in `step.dz` and -ds o dz in `step.target`.

    Returns alpha_affine and ds' dz. As dz = -lam - ds, one pass over ds gives the limits of both s and z.
    """
    inverse_alpha, ds_dot_dz = splat(1.0), splat(0.0)
    for row in range(kkt.equalities, kkt.linear_rows):
        minus_ds = _row_times(kkt, step.scaled_matrix, row, step.dx, step.scaled_r_z[row])
        step.dz[row] = minus_ds
        step.target[row] = product = minus_ds * (minus_ds - step.lam[row])
        relative = minus_ds * step.inverses[row]
        inverse_alpha = maximum(inverse_alpha, maximum(relative, 1.0 - relative))
        ds_dot_dz -= product
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        lam = read(step.lam, row, 1)
        minus_ds = _cone_times(kkt, step.scaled_matrix, row, step.dx, read(step.scaled_r_z, row, 1))
        products = cones.jordan_product(minus_ds, cones.subtract(minus_ds, lam))
        write(step.dz, row, 1, minus_ds)
        write(step.target, row, 1, products)
        low, high = cones.relative_eigenvalues(lam, step.inverses[row + 2], minus_ds)
        inverse_alpha = maximum(inverse_alpha, maximum(high, 1.0 - low))
        ds_dot_dz -= products[0]
    return 1.0 / shared.largest(kkt.shared, inverse_alpha), shared.total(kkt.shared, ds_dot_dz)


@kernel
def prepare_corrector(kkt: KKTStructure, step: Step, sigma_mu: Lanes, weight: Lanes) -> None:
    """Solve lam o (lam + target) = sigma mu e - weight ds_a o dz_a for the corrector's target.

    The step is reset to dx = 0, and the right-hand side goes in `step.correction`.
    """
    for j in range(kkt.unknowns):
        step.correction[j], step.dx[j] = step.minus_r_xy[j], 0.0
    for row in range(kkt.equalities, kkt.linear_rows):
        target = (sigma_mu + weight * step.target[row]) * step.inverses[row] - step.lam[row]
        step.target[row], step.dz[row] = target, target + step.scaled_r_z[row]
        _subtract_row(kkt, step.scaled_matrix, row, step.dz[row], step.correction)
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        lam = read(step.lam, row, 1)
        complementarity = (
            sigma_mu + weight * step.target[row],
            weight * step.target[row + 1],
            weight * step.target[row + 2],
        )
        targets = cones.subtract(cones.jordan_divide(lam, step.inverses[row + 2], complementarity), lam)
        dz = cones.add(targets, read(step.scaled_r_z, row, 1))
        write(step.target, row, 1, targets)
        write(step.dz, row, 1, dz)
        _subtract_cone(kkt, step.scaled_matrix, row, dz, step.correction)


@kernel
def apply_correction(kkt: KKTStructure, data: ScaledData, step: Step, refining: Mask) -> Lanes:
    """One round of iterative refinement: add `step.correction` to the step in the lanes that are `refining`.

    `step.correction` then receives the residual of the Newton system without regularisation or elimination, which is
    the next right-hand side. Returns the largest entry of that residual.
    """
    for j in range(kkt.unknowns):
        step.correction[j] = select(refining, step.correction[j], 0.0)
        step.dx[j] += step.correction[j]
        step.error[j] = step.minus_r_xy[j] - data.curvature[j] * step.dx[j]
    _subtract_equalities(kkt, data, step.dx, step.error)
    for row in range(kkt.equalities, kkt.linear_rows):
        step.dz[row] = _row_times(kkt, step.scaled_matrix, row, step.correction, step.dz[row])
        _subtract_row(kkt, step.scaled_matrix, row, step.dz[row], step.error)
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        dz = _cone_times(kkt, step.scaled_matrix, row, step.correction, read(step.dz, row, 1))
        write(step.dz, row, 1, dz)
        _subtract_cone(kkt, step.scaled_matrix, row, dz, step.error)
    shared.collect(kkt.shared, step.error)
    max_residual = splat(0.0)
    for j in range(kkt.unknowns):
        step.correction[j] = step.error[j]
        max_residual = maximum(max_residual, absolute(step.error[j]))
    return shared.largest(kkt.shared, max_residual)


@kernel
def max_step_length(kkt: KKTStructure, step: Step) -> Lanes:
    """The largest alpha, up to 1000, for which lam + alpha ds and lam + alpha dz are in K."""
    s_low, z_low = splat(-1e-3), splat(-1e-3)
    for row in range(kkt.equalities, kkt.linear_rows):
        s_low = minimum(s_low, (step.target[row] - step.dz[row]) * step.inverses[row])
        z_low = minimum(z_low, step.dz[row] * step.inverses[row])
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        lam, dz = read(step.lam, row, 1), read(step.dz, row, 1)
        ds = cones.subtract(read(step.target, row, 1), dz)
        s_low = minimum(s_low, cones.relative_eigenvalues(lam, step.inverses[row + 2], ds)[0])
        z_low = minimum(z_low, cones.relative_eigenvalues(lam, step.inverses[row + 2], dz)[0])
    return -1.0 / shared.least(kkt.shared, minimum(s_low, z_low))


@kernel
def zero_step_except(kkt: KKTStructure, step: Step, lanes: Mask) -> None:
    """Zero the step outside `lanes`. Setting alpha = 0 is not enough, because the step may hold NaN."""
    for j in range(kkt.unknowns):
        step.dx[j] = select(lanes, step.dx[j], 0.0)
    for row in range(kkt.equalities, kkt.rows):
        step.dz[row] = select(lanes, step.dz[row], 0.0)


@kernel
def take_step(kkt: KKTStructure, data: ScaledData, point: Iterate, step: Step, alpha: Lanes) -> None:
    """Move the iterate by alpha times the step. The change in s is -(G dx + r_z), which needs no W."""
    for j in range(kkt.unknowns):
        point.x[j] += alpha * step.dx[j]
    for row in range(kkt.equalities, kkt.linear_rows):
        point.s[row] -= alpha * _row_times(kkt, data.matrix, row, step.dx, step.r_z[row])
        point.z[row] += alpha * step.w[row] * step.dz[row]
    for row in range(kkt.linear_rows, kkt.rows, CONE_SIZE):
        minus_ds = _cone_times(kkt, data.matrix, row, step.dx, read(step.r_z, row, 1))
        dz = cones.apply_inverse_w(read(step.w, row, 1), read(step.inverses, row, 1), read(step.dz, row, 1))
        write(point.s, row, 1, cones.add_multiple(read(point.s, row, 1), -alpha, minus_ds))
        write(point.z, row, 1, cones.add_multiple(read(point.z, row, 1), alpha, dz))
