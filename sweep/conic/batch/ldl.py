"""Left-looking supernodal LDL' of eight quasi-definite matrices at once, and the triangular solves."""

from typing import NamedTuple

from sweep.conic.batch.lanes import Buffer, select
from sweep.conic.batch.symbolic import MAX_WIDTH, Factorisation, Supernodes
from sweep.conic.jit import inline, kernel

# A pivot that rounding has left this small, or of the wrong sign, is replaced. Refinement repairs the step.
SMALLEST_PIVOT = 1e-13
REPLACEMENT_PIVOT = 1e-4


class Factor(NamedTuple):
    """`panels` holds the matrix before `factorise` and L after it, with D on its diagonal."""

    panels: Buffer
    inverse_pivot: Buffer
    scaled_rows: Buffer  # two rows of L D
    row_address: Buffer  # where each row of the current panel starts


def new_factor(structure: Factorisation) -> Factor:
    lanes = map(Buffer.of_lanes, (structure.entries, structure.size, 2 * MAX_WIDTH))
    return Factor(*lanes, Buffer.of_indices(structure.position.copy()))  # type: ignore[call-arg]


@inline
def _update_one_column(
    f: Factor, rows: Buffer, first: int, last: int, at: int, width: int, column: int
) -> None:
    panels, scaled = f.panels, f.scaled_rows
    for row in range(first, last):
        total = panels[at] * scaled[0]
        for k in range(1, width):
            total += panels[at + k] * scaled[k]
        panels[f.row_address[rows[row]] + column] -= total
        at += width


@inline
def _update_two_columns(
    f: Factor, rows: Buffer, first: int, last: int, at: int, width: int, left: int, right: int
) -> None:
    """Two rows by two columns at a time halves the loads. One product lands above the diagonal, unread."""
    panels, scaled = f.panels, f.scaled_rows
    row = first
    while row + 1 < last:
        upper, lower = f.row_address[rows[row]], f.row_address[rows[row + 1]]
        upper_left, upper_right = panels[upper + left], panels[upper + right]
        lower_left, lower_right = panels[lower + left], panels[lower + right]
        for k in range(width):
            a, b = panels[at + k], panels[at + width + k]
            u, v = scaled[k], scaled[MAX_WIDTH + k]
            upper_left -= a * u
            upper_right -= a * v
            lower_left -= b * u
            lower_right -= b * v
        panels[upper + left], panels[upper + right] = upper_left, upper_right
        panels[lower + left], panels[lower + right] = lower_left, lower_right
        row += 2
        at += 2 * width
    if row < last:
        upper = f.row_address[rows[row]]
        upper_left, upper_right = panels[upper + left], panels[upper + right]
        for k in range(width):
            upper_left -= panels[at + k] * scaled[k]
            upper_right -= panels[at + k] * scaled[MAX_WIDTH + k]
        panels[upper + left], panels[upper + right] = upper_left, upper_right


@inline
def _apply_update(nodes: Supernodes, f: Factor, update: int, first_column: int) -> None:
    panels, rows = f.panels, nodes.rows
    source = nodes.update_source[update]
    panel = nodes.panel_start[source]
    width = nodes.first_column[source + 1] - nodes.first_column[source]
    row = nodes.row_start[source] + nodes.update_row[update]
    at = panel + nodes.update_row[update] * width
    last_column, last = row + nodes.update_count[update], nodes.row_start[source + 1]
    if width == 1:
        for column in range(row, last_column):
            scaled = panels[at + column - row] * panels[panel]
            offset = rows[column] - first_column
            for below in range(column, last):
                panels[f.row_address[rows[below]] + offset] -= panels[at + below - row] * scaled
        return
    while row + 1 < last_column:
        for k in range(width):
            pivot = panels[panel + k * width + k]
            f.scaled_rows[k] = panels[at + k] * pivot
            f.scaled_rows[MAX_WIDTH + k] = panels[at + width + k] * pivot
        _update_two_columns(
            f, rows, row, last, at, width, rows[row] - first_column, rows[row + 1] - first_column
        )
        row += 2
        at += 2 * width
    if row < last_column:
        for k in range(width):
            f.scaled_rows[k] = panels[at + k] * panels[panel + k * width + k]
        _update_one_column(f, rows, row, last, at, width, rows[row] - first_column)


@inline
def _factorise_panel(f: Factor, sign: Buffer, panel: int, first: int, width: int, height: int) -> None:
    panels, scaled = f.panels, f.scaled_rows
    for j in range(width):
        own_row = panel + j * width
        pivot = panels[own_row + j]
        for k in range(j):
            scaled[k] = panels[own_row + k] * panels[panel + k * width + k]
            pivot -= panels[own_row + k] * scaled[k]
        pivot = select(pivot * sign[first + j] > SMALLEST_PIVOT, pivot, REPLACEMENT_PIVOT * sign[first + j])
        inverse = 1.0 / pivot
        panels[own_row + j], f.inverse_pivot[first + j] = pivot, inverse
        at = own_row
        for _ in range(j + 1, height):
            at += width
            entry = panels[at + j]
            for k in range(j):
                entry -= panels[at + k] * scaled[k]
            panels[at + j] = entry * inverse


@kernel
def factorise(nodes: Supernodes, f: Factor, sign: Buffer) -> None:
    """`sign` is +1 or -1 for each pivot, as quasi-definiteness dictates."""
    for node in range(nodes.total):
        first, panel = nodes.first_column[node], nodes.panel_start[node]
        width = nodes.first_column[node + 1] - first
        top = nodes.row_start[node]
        height = nodes.row_start[node + 1] - top
        if nodes.update_start[node] < nodes.update_start[node + 1]:
            for i in range(height):
                f.row_address[nodes.rows[top + i]] = panel + i * width
            for update in range(nodes.update_start[node], nodes.update_start[node + 1]):
                _apply_update(nodes, f, update, first)
        _factorise_panel(f, sign, panel, first, width, height)


@kernel
def solve_in_place(nodes: Supernodes, f: Factor, x: Buffer) -> None:
    panels, rows = f.panels, nodes.rows
    for node in range(nodes.total):
        first, panel = nodes.first_column[node], nodes.panel_start[node]
        width = nodes.first_column[node + 1] - first
        top, bottom = nodes.row_start[node], nodes.row_start[node + 1]
        if width == 1:
            known = x[first]
            for i in range(1, bottom - top):
                x[rows[top + i]] -= panels[panel + i] * known
            continue
        for i in range(1, bottom - top):
            entry = x[rows[top + i]]
            for k in range(min(i, width)):
                entry -= panels[panel + i * width + k] * x[first + k]
            x[rows[top + i]] = entry
    for node in range(nodes.total - 1, -1, -1):
        first, panel = nodes.first_column[node], nodes.panel_start[node]
        width = nodes.first_column[node + 1] - first
        top, bottom = nodes.row_start[node], nodes.row_start[node + 1]
        k = width - 1
        while k > 0:
            right, left = (
                x[first + k] * f.inverse_pivot[first + k],
                x[first + k - 1] * f.inverse_pivot[first + k - 1],
            )
            for i in range(bottom - top - 1, k, -1):
                known = x[rows[top + i]]
                right -= panels[panel + i * width + k] * known
                left -= panels[panel + i * width + k - 1] * known
            x[first + k], x[first + k - 1] = right, left - panels[panel + k * width + k - 1] * right
            k -= 2
        if k == 0:
            entry = x[first] * f.inverse_pivot[first]
            for i in range(bottom - top - 1, 0, -1):
                entry -= panels[panel + i * width] * x[rows[top + i]]
            x[first] = entry
