"""Move eight programs into the lanes, equilibrate them, and move their answers out."""

from typing import NamedTuple

from sweep.conic.batch.lanes import WIDTH, Buffer, Lanes, larger, magnitude, scalars, select, splat, sqrt
from sweep.conic.batch.system import Data, Plan, Point
from sweep.conic.jit import inline, kernel
from sweep.conic.program import CONE_SIZE, Floats

EQUILIBRATION_PASSES = 2


class Inputs(NamedTuple):
    values: Floats
    rhs: Floats
    cost: Floats
    curvature: Floats
    offset: Floats
    objective_floor: Floats


class Outputs(NamedTuple):
    x: Floats
    y: Floats
    iterations: Floats


@kernel
def load(plan: Plan, data: Data, given: Inputs, first: int, last: int, per_case: Buffer) -> None:
    """Spare lanes repeat the last case. `per_case` gets the offset and the objective's floor."""
    matrix, rhs = scalars(data.matrix), scalars(data.rhs)
    cost, curvature, numbers = scalars(data.cost), scalars(data.curvature), scalars(per_case)
    for entry in range(plan.row_start[plan.rows]):
        source = plan.source[entry]
        for lane in range(WIDTH):
            matrix[WIDTH * entry + lane] = given.values[min(first + lane, last), source] if source >= 0 else 0.0
    for row in range(plan.rows):
        for lane in range(WIDTH):
            rhs[WIDTH * row + lane] = given.rhs[min(first + lane, last), row]
    for variable in range(plan.unknowns - plan.equalities):
        at = WIDTH * plan.variable_unknown[variable]
        for lane in range(WIDTH):
            cost[at + lane] = given.cost[min(first + lane, last), variable]
            curvature[at + lane] = given.curvature[min(first + lane, last), variable]
    for lane in range(WIDTH):
        numbers[lane] = given.offset[min(first + lane, last)]
        numbers[WIDTH + lane] = given.objective_floor[min(first + lane, last)]


@inline
def _inverse(size: Lanes) -> Lanes:
    return select(size > 0.0, 1.0 / size, 1.0)


@kernel
def equilibrate(plan: Plan, data: Data, column_size: Buffer) -> Lanes:
    """Ruiz's scaling of rows and columns, then of the objective, whose factor is returned."""
    for j in range(plan.unknowns):
        data.column_scale[j] = 1.0
    for sweep in range(EQUILIBRATION_PASSES + 1):
        for j in range(plan.unknowns):
            column_size[j] = 0.0
        row = 0
        while row < plan.rows:
            end = row + (1 if row < plan.linear_rows else CONE_SIZE)  # a cone's rows must scale alike
            # A limit that is far away must not get a huge slack: the starting point would grow to match it.
            size = splat(0.0) if row < plan.equalities else larger(data.rhs[row], 0.0)
            for entry in range(plan.row_start[row], plan.row_start[end]):
                size = larger(size, magnitude(data.matrix[entry]) * data.column_scale[plan.column[entry]])
            scale = _inverse(size)
            for entry in range(plan.row_start[row], plan.row_start[end]):
                j = plan.column[entry]
                scaled = data.matrix[entry] * scale * data.column_scale[j]
                if sweep == EQUILIBRATION_PASSES:
                    data.matrix[entry] = scaled
                else:
                    column_size[j] = larger(column_size[j], magnitude(scaled))
            for member in range(row, end):
                data.row_scale[member] = scale
            row = end
        if sweep < EQUILIBRATION_PASSES:
            for j in range(plan.unknowns):
                data.column_scale[j] *= sqrt(_inverse(column_size[j]))

    size = splat(0.0)
    for variable in range(plan.unknowns - plan.equalities):
        j = plan.variable_unknown[variable]
        data.cost[j] *= data.column_scale[j]
        data.curvature[j] *= data.column_scale[j] * data.column_scale[j]
        size = larger(size, larger(magnitude(data.cost[j]), data.curvature[j]))
    objective_scale = _inverse(size)
    for j in range(plan.unknowns):
        data.cost[j] *= objective_scale
        data.curvature[j] *= objective_scale
    for row in range(plan.rows):
        data.rhs[row] *= data.row_scale[row]
    for row in range(plan.equalities):
        j = plan.multiplier_unknown[row]
        data.cost[j], data.curvature[j] = -data.rhs[row], 0.0
    return objective_scale


@kernel
def unload(
    plan: Plan,
    data: Data,
    point: Point,
    objective_scale: Lanes,
    found: Outputs,
    first: int,
    lanes: int,
    iterations: Buffer,
) -> None:
    x, z = scalars(point.best_x), scalars(point.best_z)
    for row in range(plan.equalities):
        point.best_z[row] = point.best_x[plan.multiplier_unknown[row]]
    for variable in range(plan.unknowns - plan.equalities):
        j = plan.variable_unknown[variable]
        point.best_x[j] *= data.column_scale[j]
        for lane in range(lanes):
            found.x[first + lane, variable] = x[WIDTH * j + lane]
    inverse = 1.0 / objective_scale
    for row in range(plan.rows):
        point.best_z[row] *= data.row_scale[row] * inverse
        for lane in range(lanes):
            found.y[first + lane, row] = z[WIDTH * row + lane]
    for lane in range(lanes):
        found.iterations[first + lane] = scalars(iterations)[lane]
