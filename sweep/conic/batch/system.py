"""The Newton system [P + G' W^-2 G, A'; A, 0] of one pattern, and the memory that solving it needs.

A holds the equality rows and G the rest. The unknowns are the variables and the equalities' multipliers,
numbered in elimination order so that no vector is ever permuted.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from sweep.conic.batch.lanes import Buffer
from sweep.conic.batch.ordering import eliminate
from sweep.conic.batch.symbolic import Supernodes, group_columns, lay_out, ragged_range, starts
from sweep.conic.program import CONE_SIZE, Indices, Pattern


class Plan(NamedTuple):
    """The rows of M, with the three rows of each cone padded to the same columns."""

    unknowns: int
    equalities: int
    linear_rows: int
    rows: int
    system_entries: int
    row_start: Buffer
    column: Buffer  # the unknown of each entry
    source: Buffer  # each entry's place in a program's values, or -1 for padding
    variable_unknown: Buffer
    multiplier_unknown: Buffer
    sign: Buffer  # +1 for a variable, -1 for a multiplier
    slot: Buffer  # in the system's entries, of each pair of columns in each inequality and cone


class Data(NamedTuple):
    """Eight equilibrated programs."""

    matrix: Buffer
    rhs: Buffer
    cost: Buffer  # by unknown: the cost of a variable, minus the right-hand side of an equality
    curvature: Buffer
    column_scale: Buffer
    row_scale: Buffer


class Point(NamedTuple):
    """`x` is by unknown; the slack `s` and its multiplier `z` are by row, and unused for equalities."""

    x: Buffer
    s: Buffer
    z: Buffer
    best_x: Buffer
    best_z: Buffer


class Step(NamedTuple):
    """One iteration's work. Vectors by row are in the space scaled by W, except `row_residual`."""

    residual: Buffer
    dx: Buffer
    correction: Buffer  # the right-hand side of a solve, and then its solution
    error: Buffer
    system: Buffer  # its entries; those of A stay from one iteration to the next
    scaled_matrix: Buffer  # W^-1 G
    row_residual: Buffer
    scaled_residual: Buffer
    w: Buffer
    w_extra: Buffer
    lam: Buffer
    target: Buffer  # ds + dz
    dz: Buffer


def make_plan(pattern: Pattern, most_entries: float) -> tuple[Plan, Supernodes] | None:
    """None if the factor would have more entries than that."""
    variables, equalities, linear_rows = pattern.variables, pattern.equalities, pattern.linear_rows
    row_of_entry = pattern.row_of_entry
    # A block is one linear row or one cone.
    block_of_row = np.concatenate([np.arange(linear_rows), linear_rows + np.arange(pattern.cones).repeat(CONE_SIZE)])
    keys, key_of_entry = np.unique(block_of_row[row_of_entry] * variables + pattern.columns, return_inverse=True)
    block_columns = keys % variables
    block_start = np.searchsorted(keys, np.arange(linear_rows + pattern.cones + 1) * variables)
    row_width = np.diff(block_start)[block_of_row]
    row_start = starts(row_width)
    row, place = ragged_range(row_width)
    column = block_columns[block_start[block_of_row[row]] + place]
    source = np.full(len(column), -1)
    entry_place = key_of_entry - block_start[block_of_row[row_of_entry]]
    source[row_start[row_of_entry] + entry_place] = np.arange(len(row_of_entry))

    # The matrix's entries are those of A, then the diagonal, then the other pairs that share a block.
    in_equalities, size = row_start[equalities], variables + equalities
    first, second = _column_pairs(block_start[equalities:], block_columns)
    pairs, pair = np.unique((first * size + second)[first != second], return_inverse=True)
    unknown = np.arange(size)
    entry_rows = np.concatenate([variables + row[:in_equalities], unknown, pairs // size])
    entry_columns = np.concatenate([column[:in_equalities], unknown, pairs % size])
    elimination = eliminate(size, entry_rows, entry_columns)
    if elimination.count.sum(dtype=float) > most_entries:
        return None
    elimination, first_column = group_columns(elimination)
    position = elimination.position
    slot = in_equalities + position[first]
    slot[first != second] = in_equalities + size + pair
    places = [position[entry_rows], position[entry_columns]]
    for place in places:
        place[in_equalities : in_equalities + size] = unknown
    sign = np.ones(size)
    sign[position[variables:]] = -1
    indices = (row_start, position[column], source, position[:variables], position[variables:], sign, slot)
    sizes = (size, equalities, linear_rows, pattern.rows, len(entry_rows))
    return Plan(*sizes, *map(Buffer.of_indices, indices)), lay_out(elimination, first_column, *places)


def _column_pairs(block_start: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Each block's columns a, with those b up to and including a: the order in which the kernels go."""
    _, place = ragged_range(np.diff(block_start))
    entry, partner = ragged_range(place + 1)
    return columns[block_start[0] + entry], columns[block_start[0] + entry - place[entry] + partner]


def new_memory(plan: Plan) -> tuple[Data, Point, Step]:
    entries, unknowns, rows = len(plan.column.array), plan.unknowns, plan.rows
    data = (entries, rows, unknowns, unknowns, unknowns, rows)
    point = (unknowns, rows, rows, unknowns, rows)
    buffers = iter(Buffer.of_lanes(*data, *point, *[unknowns] * 4, plan.system_entries, entries, *[rows] * 7))
    return Data(*islice(buffers, len(data))), Point(*islice(buffers, len(point))), Step(*buffers)
