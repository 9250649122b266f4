"""Mehrotra's predictor-corrector method on eight programs at once.

No lane reads another's numbers, and a lane's answer is saved by select, so a case's result is the same
whatever shares its registers. Nothing is claimed here: the best point of each lane goes to the check.
"""

import math

from sweep.conic.batch import cones, lone, newton
from sweep.conic.batch.lanes import WIDTH, Buffer, Lanes, Mask, any_lane, larger, magnitude, select, smaller, splat
from sweep.conic.batch.ldl import Factor, factorise, solve_backward, solve_forward
from sweep.conic.batch.symbolic import Supernodes
from sweep.conic.batch.system import Data, Plan, Point, Step
from sweep.conic.batch.transfer import Inputs, Outputs, equilibrate, load, unload
from sweep.conic.jit import entry_point, inline, kernel
from sweep.conic.program import CONE_SIZE

MAX_ITERATIONS = 100
MAX_REFINEMENTS = 4
SHORT_STEP_FRACTION, FULL_STEP_FRACTION = 0.8, 0.999  # of the way to the cone's boundary
MOST_CAUTION = 1e4
STARTING_DEPTH = 0.01
PATIENCE = 10  # iterations without halving the error, after which a lane gives up
WORTH_SAVING = 1e-5  # a point with a larger error cannot pass any check


@kernel
def _shift_inside(plan: Plan, v: Buffer) -> None:
    """Add a multiple of the cone's identity, so that every eigenvalue is well above zero."""
    lowest = splat(0.0)
    for row in range(plan.equalities, plan.linear_rows):
        lowest = smaller(lowest, v[row])
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        lowest = smaller(lowest, cones.depth(cones.read(v, row, 1)))
    shift = STARTING_DEPTH - 1.5 * lowest
    for row in range(plan.equalities, plan.linear_rows):
        v[row] += shift
    for row in range(plan.linear_rows, plan.rows, CONE_SIZE):
        v[row] += shift


@kernel
def _solve_predictor(
    plan: Plan, nodes: Supernodes, data: Data, point: Point, step: Step, factor: Factor, caution: Lanes
) -> None:
    newton.assemble(plan, data, point, step, caution)
    if factor.is_lone:
        lone.factorise(nodes, factor, step.system, plan.sign)
        solve_forward(nodes, factor, step.dx)
    else:
        factorise(nodes, factor, step.system, plan.sign, step.dx)
    solve_backward(nodes, factor, step.dx)


@kernel
def _solve_corrector(
    plan: Plan, nodes: Supernodes, data: Data, step: Step, factor: Factor, wanted: Mask, acceptable: Lanes
) -> Lanes:
    """Refine each lane's step for as long as that is needed and helps. Returns the error that remains."""
    remaining = splat(1e300)
    for _ in range(1 + MAX_REFINEMENTS):
        solve_forward(nodes, factor, step.correction)
        solve_backward(nodes, factor, step.correction)
        previous, remaining = remaining, newton.correct(plan, data, step, wanted)
        wanted = wanted & (remaining > acceptable) & (remaining < 0.5 * previous)
        if not any_lane(wanted):
            break
    return remaining


@inline
def _step_length(longest: Lanes) -> Lanes:
    """A short step means that the point is badly centred, so it keeps further from the boundary."""
    reach = smaller(1.0, longest)
    return smaller(1.0, longest * (SHORT_STEP_FRACTION + (FULL_STEP_FRACTION - SHORT_STEP_FRACTION) * reach * reach))


@kernel
def _start(plan: Plan, nodes: Supernodes, data: Data, point: Point, step: Step, factor: Factor) -> None:
    """Take the full predictor step from the cone's identity, then move back inside."""
    for j in range(plan.unknowns):
        point.x[j] = 0.0
        point.best_x[j] = math.nan
    for row in range(plan.rows):
        is_head = row < plan.linear_rows or (row - plan.linear_rows) % CONE_SIZE == 0
        point.s[row] = point.z[row] = 1.0 if is_head else 0.0
        point.best_z[row] = 0.0
    for entry in range(plan.row_start[plan.equalities]):
        step.system[entry] = data.matrix[entry]
    newton.residuals(plan, data, point, step)
    _solve_predictor(plan, nodes, data, point, step, factor, splat(1.0))
    newton.predict(plan, step)
    for row in range(plan.equalities, plan.rows):
        step.dz[row] -= step.lam[row]
    newton.advance(plan, data, point, step, splat(1.0))
    _shift_inside(plan, point.s)
    _shift_inside(plan, point.z)


@kernel
def _save(plan: Plan, point: Point, lanes: Mask) -> None:
    for j in range(plan.unknowns):
        point.best_x[j] = select(lanes, point.x[j], point.best_x[j])
    for row in range(plan.equalities, plan.rows):
        point.best_z[row] = select(lanes, point.z[row], point.best_z[row])


@kernel
def _iterate(
    plan: Plan,
    nodes: Supernodes,
    data: Data,
    point: Point,
    step: Step,
    factor: Factor,
    offset: Lanes,
    floor: Lanes,
    tolerance: float,
    stop: Buffer,
) -> Lanes:
    """Run until every lane has converged or given up. Returns each lane's number of iterations."""
    degree = max(1, plan.linear_rows - plan.equalities + (plan.rows - plan.linear_rows) // CONE_SIZE)
    iterations, idle = splat(0.0), splat(0.0)
    best, milestone = splat(WORTH_SAVING), splat(1e300)
    active, caution = iterations < 1.0, splat(1.0)
    for _ in range(MAX_ITERATIONS):
        infeasibility, gap, primal, dual = newton.residuals(plan, data, point, step)
        size = larger(floor, magnitude(primal + offset))
        error = larger(infeasibility, larger(gap, magnitude(primal - dual)) / size)
        improved = active & (error < best)
        if any_lane(improved):
            _save(plan, point, improved)
            best = select(improved, error, best)
        progress = larger(infeasibility, gap / degree)
        advanced = progress < 0.5 * milestone
        milestone, idle = select(advanced, progress, milestone), select(advanced, 0.0, idle + 1.0)
        active = active & (error > tolerance) & (idle < PATIENCE)  # NaN compares false
        if stop[0] or not any_lane(active):
            break
        iterations += select(active, 1.0, 0.0)

        _solve_predictor(plan, nodes, data, point, step, factor, caution)
        length, across = newton.predict(plan, step)
        left = smaller(1.0, larger(0.0, 1.0 - length + length * length * across / gap))
        # A predictor that is blocked halfway understates the curvature. More weight saves a few iterations in 100.
        newton.aim(plan, step, left * left * gap / degree, 1.0 + 2.0 * length * (1.0 - length))

        target = larger(progress, tolerance)
        remaining = _solve_corrector(plan, nodes, data, step, factor, active, 0.1 * target)

        length = _step_length(newton.longest_step(plan, step))
        is_sound = (remaining < target) | (caution > MOST_CAUTION)
        if any_lane(active & ~is_sound):  # rounding has spoilt the factor: try again with more regularisation
            newton.keep_step(plan, step, is_sound)
            length, caution = select(is_sound, length, 0.0), select(is_sound, caution, 10.0 * caution)
        newton.advance(plan, data, point, step, length)
    return iterations


@entry_point
def solve_all(
    plan: Plan,
    nodes: Supernodes,
    data: Data,
    point: Point,
    step: Step,
    factor: Factor,
    per_case: Buffer,
    given: Inputs,
    found: Outputs,
    tolerance: float,
    stop: Buffer,
) -> None:
    """Another thread may set `stop[0]` to end the iterations."""
    at_once = 1 if factor.is_lone else WIDTH
    for first in range(0, len(given.offset), at_once):
        count = min(at_once, len(given.offset) - first)
        load(plan, data, given, first, first + count - 1, per_case)
        scale = equilibrate(plan, data, step.error)
        _start(plan, nodes, data, point, step, factor)
        offset, floor = scale * per_case[0], scale * per_case[1]
        per_case[0] = _iterate(plan, nodes, data, point, step, factor, offset, floor, tolerance, stop)
        unload(plan, data, point, scale, found, first, count, per_case)
