"""The factor of a lone case: `ldl.factorise` with a supernode's columns across the lanes, in place of cases.

L is stored as plain doubles, in an eighth of the memory. Every entry goes through the same operations in the same
order as there, so a case has the same result to the last bit in either.
"""

from sweep.conic.batch.lanes import WIDTH, Buffer, first_lane, scalars, splat
from sweep.conic.batch.ldl import NEGLIGIBLE, Factor, safe_pivot
from sweep.conic.batch.symbolic import UPDATE_FIELDS, Supernodes
from sweep.conic.jit import inline, kernel


@inline
def _update_rows(f: Factor, rows: Buffer, first: int, last: int, at: int, width: int, part: int) -> None:
    """Four rows at a time. Where too few are left, the last is repeated."""
    entries, work = scalars(f.panels), f.work
    for row in range(first, last, 4):
        b, c, d = min(1, last - 1 - row), min(2, last - 1 - row), min(3, last - 1 - row)
        to_a, to_b = f.row_address[rows[row]] + part, f.row_address[rows[row + b]] + part
        to_c, to_d = f.row_address[rows[row + c]] + part, f.row_address[rows[row + d]] + part
        sum_a, sum_b, sum_c, sum_d = work[to_a], work[to_b], work[to_c], work[to_d]
        for k in range(width):
            scaled = f.scaled_rows[k]
            sum_a, sum_b = sum_a - entries[at + k] * scaled, sum_b - entries[at + b * width + k] * scaled
            sum_c, sum_d = sum_c - entries[at + c * width + k] * scaled, sum_d - entries[at + d * width + k] * scaled
        work[to_a], work[to_b], work[to_c], work[to_d] = sum_a, sum_b, sum_c, sum_d
        at += 4 * width


@inline
def _apply_update(nodes: Supernodes, f: Factor, update: int, first_column: int) -> None:
    entries, scaled, rows, fields = scalars(f.panels), scalars(f.scaled_rows), nodes.rows, nodes.updates
    width, panel, at = fields[update], fields[update + 1], fields[update + 2]
    row, last_column, last = fields[update + 3], fields[update + 4], fields[update + 5]
    while row < last_column:
        part, top, top_at = (rows[row] - first_column) // WIDTH, row, at
        left = first_column + part * WIDTH
        for k in range(width):
            f.scaled_rows[k] = 0.0
        while row < last_column and rows[row] < left + WIDTH:
            for k in range(width):
                scaled[WIDTH * k + rows[row] - left] = entries[at + k] * entries[panel + k * width + k]
            row, at = row + 1, at + width
        _update_rows(f, rows, top, last, top_at, width, part)


@inline
def _factorise_panel(f: Factor, sign: Buffer, height: int, panel: int, first: int, width: int, parts: int) -> None:
    entries, work, scaled = scalars(f.panels), scalars(f.work), scalars(f.scaled_rows)
    for j in range(width):
        pivot = first_lane(safe_pivot(splat(work[WIDTH * parts * j + j]), sign[first + j]))
        inverse = 1.0 / pivot
        entries[panel + j * width + j], f.inverse_pivot[first + j] = pivot, inverse
        for part in range(parts):
            f.scaled_rows[part] = 0.0
        for i in range(j + 1, height):
            entry = work[WIDTH * parts * i + j] * inverse
            entries[panel + i * width + j] = 0.0 if abs(entry) < NEGLIGIBLE else entry
        for i in range(j + 1, width):
            scaled[i] = entries[panel + i * width + j] * pivot
        for part in range((j + 1) // WIDTH, parts if j + 1 < width else 0):
            row = f.scaled_rows[part]
            for i in range(j + 1, height):
                f.work[parts * i + part] -= entries[panel + i * width + j] * row


@kernel
def factorise(nodes: Supernodes, f: Factor, matrix: Buffer, sign: Buffer) -> None:
    """Of the first lane. Each panel is summed in `work`, where a row takes up `parts` whole entries."""
    for node in range(nodes.total):
        first, panel, top = nodes.first_column[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first_column[node + 1] - first, nodes.row_start[node + 1] - top
        parts = (width + WIDTH - 1) // WIDTH
        for i in range(height):
            f.row_address[nodes.rows[top + i]] = parts * i
        for i in range(parts * height):
            f.work[i] = 0.0
        for k in range(nodes.entry_start[node], nodes.entry_start[node + 1]):
            i, j = divmod(nodes.entry_slot[k] - panel, width)
            scalars(f.work)[WIDTH * parts * i + j] = scalars(matrix)[WIDTH * nodes.entry[k]]
        for update in range(nodes.update_start[node], nodes.update_start[node + 1]):
            _apply_update(nodes, f, UPDATE_FIELDS * update, first)
        _factorise_panel(f, sign, height, panel, first, width, parts)
