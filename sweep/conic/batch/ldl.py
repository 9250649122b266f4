"""Left-looking supernodal LDL' of eight quasi-definite matrices at once, and the triangular solves.

The blocked loops take rows two at a time, and columns two or four. Where too few are left they repeat the last
one, which stores the same result twice. Products that land above a diagonal are never read.
"""

from typing import NamedTuple

import numpy as np

from sweep.conic.batch.lanes import WIDTH, Buffer, Lanes, magnitude, prefetch, scalars, select
from sweep.conic.batch.symbolic import MAX_WIDTH, UPDATE_FIELDS, Supernodes
from sweep.conic.jit import inline, kernel

# A pivot that rounding has left this small, or of the wrong sign, is replaced. Refinement repairs the step.
SMALLEST_PIVOT = 1e-13
REPLACEMENT_PIVOT = 1e-4
# Fill round a periodic horizon fades until it underflows, which is very slow on some processors.
NEGLIGIBLE = 1e-100
AHEAD = 96  # entries by which prefetching leads; a large factor lies outside every cache
EVICTED = 8000  # a panel this many entries back has probably left the second cache


class Factor(NamedTuple):
    is_lone: bool  # all lanes hold one case, and `panels` holds plain doubles
    panels: Buffer  # L, with D on its diagonal
    inverse_pivot: Buffer
    scaled_rows: Buffer  # up to four rows of L D, interleaved
    row_address: Buffer  # where each row of the current panel starts
    work: Buffer  # the current panel of a lone case


def new_factor(nodes: Supernodes, is_lone: bool) -> Factor:
    entries, size = int(nodes.panel_start[nodes.total]), int(nodes.first_column[nodes.total])
    padded_panel = int(np.diff(nodes.row_start.array).max()) * MAX_WIDTH // WIDTH
    sizes = (entries // WIDTH + 1 if is_lone else entries, size, 4 * MAX_WIDTH, padded_panel)
    panels, inverse_pivot, scaled_rows, work = Buffer.of_lanes(*sizes)
    return Factor(is_lone, panels, inverse_pivot, scaled_rows, Buffer.of_indices(np.zeros(size)), work)


@inline
def safe_pivot(pivot: Lanes, sign: int) -> Lanes:
    return select(pivot * sign > SMALLEST_PIVOT, pivot, REPLACEMENT_PIVOT * sign)


@inline
def _update_four_columns(
    f: Factor, rows: Buffer, first: int, last: int, at: int, width: int, columns: tuple[int, int, int, int]
) -> None:
    panels, scaled = f.panels, f.scaled_rows
    c0, c1, c2, c3 = columns
    for row in range(first, last, 2):
        apart = 1 if row + 1 < last else 0
        upper, lower, below = f.row_address[rows[row]], f.row_address[rows[row + apart]], at + apart * width
        u0, u1, u2, u3 = panels[upper + c0], panels[upper + c1], panels[upper + c2], panels[upper + c3]
        l0, l1, l2, l3 = panels[lower + c0], panels[lower + c1], panels[lower + c2], panels[lower + c3]
        for k in range(width):
            a, b = panels[at + k], panels[below + k]
            s0, s1, s2, s3 = scaled[4 * k], scaled[4 * k + 1], scaled[4 * k + 2], scaled[4 * k + 3]
            u0, u1, u2, u3 = u0 - a * s0, u1 - a * s1, u2 - a * s2, u3 - a * s3
            l0, l1, l2, l3 = l0 - b * s0, l1 - b * s1, l2 - b * s2, l3 - b * s3
        panels[upper + c0], panels[upper + c1], panels[upper + c2], panels[upper + c3] = u0, u1, u2, u3
        panels[lower + c0], panels[lower + c1], panels[lower + c2], panels[lower + c3] = l0, l1, l2, l3
        at += 2 * width


@inline
def _update_one_column(f: Factor, rows: Buffer, first: int, last: int, at: int, width: int, column: int) -> None:
    panels, scaled = f.panels, f.scaled_rows
    for row in range(first, last, 2):
        apart = 1 if row + 1 < last else 0
        upper, lower = f.row_address[rows[row]] + column, f.row_address[rows[row + apart]] + column
        u, v, below = panels[upper], panels[lower], at + apart * width
        for k in range(width):
            u, v = u - panels[at + k] * scaled[k], v - panels[below + k] * scaled[k]
        panels[upper], panels[lower] = u, v
        at += 2 * width


@inline
def _prefetch_source(nodes: Supernodes, f: Factor, update: int, current_panel: int) -> None:
    fields = nodes.updates
    width, panel, at = fields[update], fields[update + 1], fields[update + 2]
    if current_panel - panel > EVICTED:
        for k in range(width):
            prefetch(f.panels, panel + k * width + k)
        for k in range(min(AHEAD, width * (fields[update + 5] - fields[update + 3]))):
            prefetch(f.panels, at + k)


@inline
def _apply_update(nodes: Supernodes, f: Factor, update: int, first_column: int) -> None:
    panels, rows, fields = f.panels, nodes.rows, nodes.updates
    width, panel, at = fields[update], fields[update + 1], fields[update + 2]
    row, last_column, last = fields[update + 3], fields[update + 4], fields[update + 5]
    if width == 1:
        at -= row
        for column in range(row, last_column):
            scaled, offset = panels[at + column] * panels[panel], rows[column] - first_column
            for below in range(column, last):
                panels[f.row_address[rows[below]] + offset] -= panels[at + below] * scaled
        return
    while row < last_column:
        if last_column - row < 3:
            for k in range(width):
                f.scaled_rows[k] = panels[at + k] * panels[panel + k * width + k]
            _update_one_column(f, rows, row, last, at, width, rows[row] - first_column)
            row, at = row + 1, at + width
            continue
        fourth = min(3, last_column - row - 1)
        for k in range(width):
            pivot = panels[panel + k * width + k]
            f.scaled_rows[4 * k] = panels[at + k] * pivot
            f.scaled_rows[4 * k + 1] = panels[at + width + k] * pivot
            f.scaled_rows[4 * k + 2] = panels[at + 2 * width + k] * pivot
            f.scaled_rows[4 * k + 3] = panels[at + fourth * width + k] * pivot
        c0, c1, c2, c3 = rows[row], rows[row + 1], rows[row + 2], rows[row + fourth]
        columns = (c0 - first_column, c1 - first_column, c2 - first_column, c3 - first_column)
        _update_four_columns(f, rows, row, last, at, width, columns)
        row, at = row + 4, at + 4 * width


@inline
def _unless_negligible(entry: Lanes) -> Lanes:
    return select(magnitude(entry) < NEGLIGIBLE, 0.0, entry)


@inline
def _factorise_panel(
    f: Factor, sign: Buffer, x: Buffer, rows: Buffer, top: int, height: int, panel: int, first: int, width: int
) -> None:
    """Also takes the forward solve of `x` through the panel, while that is in the cache."""
    panels, scaled = f.panels, f.scaled_rows
    for j in range(width):
        own_row = panel + j * width
        pivot = panels[own_row + j]
        for k in range(j):
            scaled[k] = panels[own_row + k] * panels[panel + k * width + k]
            pivot -= panels[own_row + k] * scaled[k]
        pivot = safe_pivot(pivot, sign[first + j])
        inverse, known = 1.0 / pivot, x[first + j]
        panels[own_row + j], f.inverse_pivot[first + j] = pivot, inverse
        if width == 1:
            for i in range(1, height):
                panels[panel + i] = entry = _unless_negligible(panels[panel + i] * inverse)
                prefetch(panels, panel + i + AHEAD)
                x[rows[top + i]] -= entry * known
            return
        for i in range(j + 1, height, 2):
            upper = panel + i * width
            lower = upper + (width if i + 1 < height else 0)
            u, v = panels[upper + j], panels[lower + j]
            for k in range(j):
                u, v = u - panels[upper + k] * scaled[k], v - panels[lower + k] * scaled[k]
            panels[upper + j], panels[lower + j] = _unless_negligible(u * inverse), _unless_negligible(v * inverse)
    _forward(panels, x, rows, top, height, panel, first, width)


@inline
def _forward(
    panels: Buffer, x: Buffer, rows: Buffer, top: int, height: int, panel: int, first: int, width: int
) -> None:
    for i in range(1, height):
        entry = x[rows[top + i]]
        for k in range(min(i, width)):
            entry -= panels[panel + i * width + k] * x[first + k]
            prefetch(panels, panel + i * width + k + AHEAD)
        x[rows[top + i]] = entry


@kernel
def factorise(nodes: Supernodes, f: Factor, matrix: Buffer, sign: Buffer, x: Buffer) -> None:
    """`sign` is +1 or -1 for each pivot, as quasi-definiteness dictates. Also does `solve_forward` on `x`."""
    last_entry, last_update = nodes.entry_start[nodes.total] - 1, nodes.update_start[nodes.total] - 1
    for node in range(nodes.total):
        first, panel, top = nodes.first_column[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first_column[node + 1] - first, nodes.row_start[node + 1] - top
        if nodes.update_start[node] < nodes.update_start[node + 1] or width > 1:
            for i in range(height):
                f.row_address[nodes.rows[top + i]] = panel + i * width
                for k in range(width):
                    f.panels[panel + i * width + k] = 0.0
                    prefetch(f.panels, panel + i * width + k + AHEAD)
        for j in range(first, first + width):
            prefetch(x, j + AHEAD)
        for k in range(nodes.entry_start[node], nodes.entry_start[node + 1]):
            f.panels[nodes.entry_slot[k]] = matrix[nodes.entry[k]]
            prefetch(matrix, nodes.entry[min(k + AHEAD // 4, last_entry)])
        for update in range(nodes.update_start[node], nodes.update_start[node + 1]):
            _prefetch_source(nodes, f, UPDATE_FIELDS * min(update + 2, last_update), panel)
            _apply_update(nodes, f, UPDATE_FIELDS * update, first)
        _factorise_panel(f, sign, x, nodes.rows, top, height, panel, first, width)


@kernel
def _solve_forward(nodes: Supernodes, panels: Buffer, x: Buffer) -> None:
    rows = nodes.rows
    for node in range(nodes.total):
        first, panel, top = nodes.first_column[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first_column[node + 1] - first, nodes.row_start[node + 1] - top
        if width > 1:
            _forward(panels, x, rows, top, height, panel, first, width)
            continue
        known = x[first]
        for i in range(1, height):
            x[rows[top + i]] -= panels[panel + i] * known
            prefetch(panels, panel + i + AHEAD)


@kernel
def _solve_backward(nodes: Supernodes, panels: Buffer, inverse_pivot: Buffer, x: Buffer) -> None:
    rows = nodes.rows
    for node in range(nodes.total - 1, -1, -1):
        first, panel, top = nodes.first_column[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first_column[node + 1] - first, nodes.row_start[node + 1] - top
        for entry in range(panel - AHEAD + width * height - 1, panel - AHEAD - 1, -1):
            prefetch(panels, entry)
        k = width - 1
        while k > 0:
            j = first + k
            right, left = x[j] * inverse_pivot[j], x[j - 1] * inverse_pivot[j - 1]
            for i in range(height - 1, k, -1):
                known = x[rows[top + i]]
                right -= panels[panel + i * width + k] * known
                left -= panels[panel + i * width + k - 1] * known
            x[j], x[j - 1] = right, left - panels[panel + k * width + k - 1] * right
            k -= 2
        if k == 0:
            left = x[first] * inverse_pivot[first]
            for i in range(height - 1, 0, -1):
                left -= panels[panel + i * width] * x[rows[top + i]]
            x[first] = left


@inline
def solve_forward(nodes: Supernodes, f: Factor, x: Buffer) -> None:
    if f.is_lone:
        _solve_forward(nodes, scalars(f.panels), x)
    else:
        _solve_forward(nodes, f.panels, x)


@inline
def solve_backward(nodes: Supernodes, f: Factor, x: Buffer) -> None:
    if f.is_lone:
        _solve_backward(nodes, scalars(f.panels), f.inverse_pivot, x)
    else:
        _solve_backward(nodes, f.panels, f.inverse_pivot, x)
